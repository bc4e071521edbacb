import { describeError, isTransient } from '../../sandbox/platform/system-error.ts';
import type { Caller } from '../access/api-auth.ts';
import { DeployError } from '../base/deploy-error.ts';
import type { Log } from '../base/log/log.ts';

const DEPLOY_STATUS = { unfit: 422, missing: 404, conflict: 409, unavailable: 503 };

/** An answer other than success, worded for the caller. */
export class ApiError extends Error {
  readonly status: number;

  constructor(status: number, message: string) {
    super(message);
    this.status = status;
  }

  /** A caller's mistake is explained to the caller. The cause of the host's own error goes only to the log. */
  static from(error: unknown, log: Log): ApiError {
    if (error instanceof ApiError) return error;
    if (error instanceof DeployError) return new ApiError(DEPLOY_STATUS[error.kind], error.message);
    const { statusCode = 500, message, stack } = error as Error & { statusCode?: number };
    if (statusCode < 500) return new ApiError(statusCode, message);
    log.error({ stack }, `an API request failed: ${message}`);
    if (isTransient(error)) return new ApiError(503, `nothing has been changed: ${describeError(error)}`);
    return new ApiError(500, 'the request failed in the host, whose log has the cause');
  }
}

export function deny({ role }: Caller): ApiError {
  return role === 'stranger'
    ? new ApiError(401, 'this needs a valid token, as Authorization: Bearer <token>')
    : new ApiError(403, 'this token does not allow that');
}
