import { brand, HookError, type HookErrorCode } from '../../src/util/errors';

/** An error of the client's making. Its members are what the frameworks' error handlers look for. */
export class ClientError extends HookError {
  /** The HTTP status to answer with. */
  readonly status: number;
  /** The same, under the name that Fastify and NestJS read. */
  readonly statusCode: number;
  /** Tells Koa that the client may see the message. */
  readonly expose = true;

  constructor(status: number, code: HookErrorCode, message: string, options?: { cause?: unknown }) {
    super(code, message, options);
    this.status = this.statusCode = status;
  }

  /** The error as a JSON response. Hono calls this. */
  getResponse(): Response {
    return Response.json(errorBody(this), { status: this.status });
  }
}

/** One reason why a value failed its schema. */
export interface ValidationIssue {
  /** Dotted, like `items.0.quantity`. Empty for the value as a whole. */
  path: string;
  message: string;
}

const ISSUES_IN_MESSAGE = 10;

/** A value failed its schema. Status 400. */
export class ValidationError extends ClientError {
  override name = 'ValidationError';
  readonly issues: ValidationIssue[];

  constructor(issues: ValidationIssue[], subject = 'value') {
    const reasons = issues
      .slice(0, ISSUES_IN_MESSAGE)
      .map(({ path, message }) => (path ? `${path}: ${message}` : message));
    if (issues.length > reasons.length) reasons.push(`and ${issues.length - reasons.length} more`);
    // Paths and messages can quote the client, and this text ends up in logs.
    const summary = reasons.join('; ').replace(/[\p{Cc}\u2028\u2029]+/gu, ' ');
    super(400, 'HOOK_VALIDATION_FAILED', `Invalid ${subject}: ${summary}`);
    this.issues = issues;
  }
}

/** The request has no user. Status 401. */
export class UnauthorizedError extends ClientError {
  override name = 'UnauthorizedError';

  constructor(message = 'Authentication is required.', options?: { cause?: unknown }) {
    super(401, 'HOOK_UNAUTHORIZED', message, options);
  }
}

brand(ClientError, 'ClientError');
brand(ValidationError, 'ValidationError');
brand(UnauthorizedError, 'UnauthorizedError');

/** What an adapter tells the client. */
export function errorBody(error: ClientError): Record<string, unknown> {
  const { status, code, message } = error;
  return {
    status,
    code,
    message,
    ...(error instanceof ValidationError && { issues: error.issues }),
  };
}
