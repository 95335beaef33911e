/** Errors that the package uses for its own control flow. They are not exported. */

import { InvalidInput } from "./errors.js";

/** A value that cannot be stored, or a step that could not be replayed. The run fails with no retry. */
export class NonRetryable extends InvalidInput {
  override name = "InvalidInput";
}

/** Thrown by `run.skip`. Its message is the cause. */
export class Skipped extends Error {}

/** A stored error's class is not in the task's `errors` option. The message is the class's name. */
export class UnlistedErrorClass extends Error {}

/** A background launch found nothing to do, so no runtime was started. */
export class LaunchSkipped extends Error {
  constructor(readonly reason: "no_store" | "app_open") {
    super(reason);
  }
}
