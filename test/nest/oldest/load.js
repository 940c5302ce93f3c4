// Loads packages from the install in this folder.
import { createRequire } from 'node:module';

export const loaders = { ESM: (name) => import(name), CommonJS: createRequire(import.meta.url) };
