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
    let isSettled = false;
    let resolve: (value: T) => void, reject: (error: unknown) => void;
    const promise = new Promise<T>((...settle) => ([resolve, reject] = settle));
    // Nothing need be awaiting a wait that is aborted, and a timeout is thrown where it is awaited.
    promise.catch(() => {});

    const withdraw = (): void => {
      this.#open.delete(reconsider);
      signal?.removeEventListener("abort", reconsider);
      request?.abort();
      request = undefined;
    };
    const settle = (how: () => void): void => {
      isSettled = true;
      withdraw();
      how();
    };
    const ask = AsyncResource.bind(() => {
      const own = (request = new AbortController());
      this.#open.set(reconsider, what);
      signal?.addEventListener("abort", reconsider);
      begin(own.signal).then(
        (value) => request === own && settle(() => resolve(value)),
        (error: unknown) => request === own && settle(() => reject(error)),
      );
    });
    const reconsider = (): void => {
      if (isSettled) return;
      if (signal?.aborted) settle(() => reject(signal.reason));
      else if (hasLost(promise)) withdraw();
      else if (!request) ask();
    };

    reconsider();
    // This runs once the function has reacted, when it may have put the loser into another race.
    return watchRaces(promise, () => queueMicrotask(() => process.nextTick(reconsider)));
  }
}
