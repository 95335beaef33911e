/** The time limit on one try of a step. */

import { setMaxListeners } from "node:events";
import { TimeoutError } from "./errors.js";

/** `setTimeout` treats a longer delay as 1 ms. */
const MAX_DELAY_MS = 2 ** 31 - 1;

/**
 * Calls `work` with a signal that is aborted when `outer` is, or when the time is up. In the second
 * case this rejects at once, since nothing can make `work` stop.
 */
export async function withTimeLimit<T>(
  name: string,
  ms: number,
  outer: AbortSignal,
  work: (signal: AbortSignal) => T,
): Promise<Awaited<T>> {
  const controller = new AbortController();
  setMaxListeners(0, outer, controller.signal); // Each concurrent call adds one.
  const abort = (): void => controller.abort(outer.reason);
  outer.addEventListener("abort", abort);
  let timer: NodeJS.Timeout | undefined;
  const expired = new Promise<never>((_, reject) => {
    const expire = (): void => {
      const error = new TimeoutError(`step "${name}" took longer than ${ms / 1000}s`);
      reject(error);
      controller.abort(error);
    };
    timer = setTimeout(expire, Math.min(ms, MAX_DELAY_MS));
  });
  try {
    return await Promise.race([expired, work(controller.signal)]);
  } finally {
    clearTimeout(timer);
    outer.removeEventListener("abort", abort);
  }
}
