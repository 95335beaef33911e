/**
 * Keeping Node from exiting on the rejections that the end of an attempt causes.
 *
 * When an attempt ends, its pending steps reject, and so do the promises that the task function has
 * derived from them. The function may not be awaiting those yet, which is not a bug in the app.
 */

const expected = new WeakSet<object>();
let isListening = false;

export function expectRejectionsWith(reason: object): void {
  expected.add(reason);
  if (!isListening) process.on("unhandledRejection", onUnhandled);
  isListening = true;
}

/** Any other rejection is raised again with this listener removed, so it has its usual effect. */
function onUnhandled(reason: unknown): void {
  if (expected.has(reason as object) || process.listenerCount("unhandledRejection") > 1) return;
  process.off("unhandledRejection", onUnhandled);
  isListening = false;
  void Promise.reject(reason as Error);
}
