/** The public error classes. */

import type { Run } from "./types.js";

/** The base class. Its message comes from the runtime, and can be shown to a user. */
export class QuietworkError extends Error {
  override name = this.constructor.name;
}

/** The call was refused, and nothing was stored. */
export class InvalidInput extends QuietworkError {}

/** No task, run or schedule has that name or id. */
export class NotFound extends QuietworkError {}

/** A limit was reached. The call may succeed once other work has finished. */
export class LimitReached extends QuietworkError {}

/** The runtime could not be started, stopped before it had answered, or has been closed. */
export class NotRunning extends QuietworkError {}

/** An event task's queue has no room for the event. */
export class ChannelFull extends QuietworkError {}

/** A step took longer than its `timeout`. Or waiting for a run did, which does not affect that run. */
export class TimeoutError extends QuietworkError {}

/** `run.receive` got no message in time. Unlike other timeouts, it is not a transient failure. */
export class MessageTimeout extends TimeoutError {}

/** A handle's run ended without a result. */
export class RunFailed extends QuietworkError {
  constructor(
    message: string,
    readonly run: Run,
  ) {
    super(message);
  }
}

/** Throw this from a task function to have the run retried. */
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
