import type { Run } from "./types.js";

/** The base class. Its message is the runtime's, and is fit to show. */
export class QuietworkError extends Error {
  override name = this.constructor.name;
}

/** The call was refused, and nothing was stored. */
export class InvalidInput extends QuietworkError {}

export class NotFound extends QuietworkError {}

/** The call may succeed once other work has ended. */
export class LimitReached extends QuietworkError {}

/** The runtime could not be started, stopped before it had answered, or has been closed. */
export class NotRunning extends QuietworkError {}

export class ChannelFull extends QuietworkError {}

/** A wait gave up. The run goes on. */
export class TimeoutError extends QuietworkError {}

/** A handle's run ended without a result. */
export class RunFailed extends QuietworkError {
  constructor(
    message: string,
    readonly run: Run,
  ) {
    super(message);
  }
}

/** Throw this from a body to have the run retried. */
export class TransientError extends Error {
  override name = "TransientError";
}

/** Throw this to be retried after so many seconds, or after a duration such as "2m". */
export class RetryAfter extends TransientError {
  override name = "RetryAfter";

  constructor(
    message: string,
    readonly seconds: number | string,
  ) {
    super(message);
  }
}
