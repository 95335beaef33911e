/** Describing a step's failure to the runtime, which stores it or decides on another try. */

import { serializeError } from "./error_serialization.js";
import { NonRetryable, Skipped } from "./internal_errors.js";
import { retryAfterOf } from "./transient_errors.js";
import type { ErrorClass, RetryOptions } from "./types.js";

/** The fields of `KeepStep` that say how a step failed. */
export function failureToKeep(
  error: unknown,
  listed: readonly ErrorClass[],
  retry?: RetryOptions,
): { failureJson: string; final?: boolean; retryAfter?: string } {
  const failureJson = serializeError(error, listed);
  if (!retry) return { failureJson };
  try {
    const final = error instanceof NonRetryable || error instanceof Skipped || (retry.on && !retry.on(error));
    const message = String(error).slice(0, 2000).toWellFormed(); // For the run's log.
    const described = JSON.stringify({ ...(JSON.parse(failureJson) as object), message });
    return { failureJson: described, final, retryAfter: retryAfterOf(error) };
  } catch {
    return { failureJson, final: true }; // As for a task whose `on` throws.
  }
}
