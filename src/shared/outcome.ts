/** How a request, a job or a `runHookContext` ended. */
export interface Outcome {
  /** `'abandoned'` if the client left first; `'failed'` after an error, or with a 5xx answer. */
  status: 'succeeded' | 'failed' | 'abandoned';
  /** The first error that was thrown or passed on, also if an error handler answered it. */
  error?: unknown;
  /** The status of the answer, if one was begun. */
  statusCode?: number;
  /** From the start until the response was over, or the callback had settled. */
  durationMs: number;
}

/** An error in a box, because `undefined` can be thrown too. */
export type Failure = { readonly error: unknown };
