/** Waits for messages and corrections, which are withdrawn when they lose a race so that they take nothing. */

import { AsyncResource } from "node:async_hooks";
import { hasLost, watchRaces } from "./races.js";

export class Waits {
  /** For each wait that has not settled, what it waits for, by the function that reconsiders it. */
  readonly #open = new Map<() => void, string>();

  /**
   * `begin` asks the runtime, and withdraws the request if its signal is aborted. It is called again
   * if the task function returns to a wait that had lost.
   */
  add<T>(what: string, begin: (signal: AbortSignal) => Promise<T>, signal?: AbortSignal): Promise<T> {
    // A loser must be withdrawn before the next wait begins, or it would be first in line.
    for (const [reconsider, its] of this.#open) if (its === what) reconsider();

    let request: AbortController | undefined;
    let resolve: (value: T) => void, reject: (error: unknown) => void;
    const promise = new Promise<T>((...settle) => ([resolve, reject] = settle));
    const close = (): void => {
      this.#open.delete(reconsider);
      signal?.removeEventListener("abort", abort);
    };
    const abort = (): void => {
      close();
      request?.abort();
      request = undefined;
      reject(signal?.reason);
    };
    const ask = AsyncResource.bind(() => {
      const own = (request = new AbortController());
      const settling = <Value>(settle: (value: Value) => void) => (value: Value) => {
        if (request !== own) return;
        request = undefined;
        isSettled = true;
        close();
        settle(value);
      };
      this.#open.set(reconsider, what);
      signal?.addEventListener("abort", abort);
      begin(own.signal).then(settling(resolve), settling(reject));
    });
    let isSettled = false;
    const reconsider = (): void => {
      if (isSettled) return;
      if (signal?.aborted) return abort();
      if (!hasLost(promise)) return request ? undefined : ask();
      close();
      request?.abort();
      request = undefined;
    };
    reconsider();
    // This runs once the function has reacted, when it may have put the loser into another race.
    return watchRaces(promise, () => queueMicrotask(() => process.nextTick(reconsider)));
  }
}
