/**
 * The end of an attempt rejects its calls, and so the promises that the body has made from them.
 * Node exits for a rejection that nothing awaits yet, and this one is no mistake of the app's.
 */

const expected = new WeakSet<object>();
let isListening = false;

export function expectRejectionsWith(reason: object): void {
  expected.add(reason);
  if (!isListening) process.on("unhandledRejection", onUnhandled);
  isListening = true;
}

/** Any other rejection is raised again with this out of the way, and has its usual effect. */
function onUnhandled(reason: unknown): void {
  if (expected.has(reason as object) || process.listenerCount("unhandledRejection") > 1) return;
  process.off("unhandledRejection", onUnhandled);
  isListening = false;
  void Promise.reject(reason as Error);
}
