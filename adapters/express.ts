import type { Request, Response } from 'express';
import { useNative } from '../hooks/request/current';

export { hooksMiddleware } from './middleware';

/** Express's own objects for the current request. */
export function useExpress(): { req: Request; res: Response } {
  return useNative('Express', 'useExpress', 'hooksMiddleware()');
}
