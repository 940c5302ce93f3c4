import { readFileSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { manifestFields } from '../packaging/entries.js';

const manifest = JSON.parse(readFileSync('package.json', 'utf8'));

test('package.json has the entry points of tsconfig.json (npm run entries writes them)', () => {
  const { exports, typesVersions } = manifest;
  expect({ exports, typesVersions }).toEqual(manifestFields());
});
