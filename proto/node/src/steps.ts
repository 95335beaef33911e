/** What a body asks of its run's stored steps, in one attempt. */

import { AsyncLocalStorage } from "node:async_hooks";
import { InvalidInput } from "./errors.js";
import { errorFrom } from "./link.js";
import { json, MOST_CHARACTERS, plain, span } from "./messages.js";
import type { Duration, Run } from "./types.js";

export interface Reply {
  number: number;
  key: string;
  resultJson?: string;
  runId: string;
  run: unknown;
  code: number;
  details: string;
  ended: boolean;
}

type Ask = (what: object, size: number) => Promise<Reply>;

/** A result that cannot be stored. Another attempt would only make it again. */
export class Unfit extends InvalidInput {
  override name = "InvalidInput";
}

/** The steps of the body that is executing, and the key of the step that it is in. */
const scope = new AsyncLocalStorage<{ steps: Steps; key: string }>();

/** A timer that a body has left behind is no part of its run. */
export function currentSteps(): Steps | undefined {
  const steps = scope.getStore()?.steps;
  return steps?.runId && !steps.left ? steps : undefined;
}

export function storable(result: unknown, what: string): string {
  try {
    const text = json(result, what);
    if (text.length < MOST_CHARACTERS) return text;
  } catch (error) {
    throw new Unfit((error as Error).message);
  }
  throw new Unfit(`${what}: it is past the limit of 1 MB`);
}

export class Steps {
  /** The body has returned or thrown. */
  left = false;
  #unsettled = 0;
  readonly #controller: AbortController;
  readonly #send: Ask;

  constructor(
    readonly runId: string,
    controller: AbortController,
    send: Ask,
  ) {
    this.#controller = controller;
    this.#send = send;
  }

  /** Executes the body. Steps that it leaves unfinished are aborted. */
  async around(body: () => unknown): Promise<unknown> {
    try {
      return await scope.run({ steps: this, key: "" }, body);
    } finally {
      this.left = true;
      if (this.#unsettled) this.#controller.abort();
    }
  }

  step(name: string, work: (...args: never[]) => unknown, args: unknown[]): Promise<unknown> {
    return this.#track(async () => {
      if (typeof name !== "string") throw new InvalidInput("name: expected text");
      if (typeof work !== "function") {
        throw new InvalidInput(`step "${name}": expected a function. Pass it without calling it.`);
      }
      const { key, resultJson: stored } = await this.#ask({ recall: name.slice(0, 1000) });
      if (stored !== undefined) return JSON.parse(stored) as unknown;
      this.#controller.signal.throwIfAborted();
      const result = await scope.run({ steps: this, key }, () => work(...(args as never[])));
      this.#controller.signal.throwIfAborted(); // It may have done half its work.
      const resultJson = storable(result, `the result of step "${name}"`);
      await this.#ask({ keep: { key, name, resultJson } }, resultJson.length).catch((error) => {
        throw error instanceof InvalidInput ? new Unfit(error.message) : error;
      });
      return JSON.parse(resultJson) as unknown; // So that every attempt goes on with the same value.
    });
  }

  /** `then` gets the child's id. */
  spawn<T>(request: () => object, then: (id: string) => T): Promise<T> {
    return this.#track(async () => {
      const spawn = request();
      const size = Object.values(spawn).join().length;
      if (size > 2 * MOST_CHARACTERS) throw new InvalidInput("arguments: past the limit of 1 MB");
      return then((await this.#ask({ spawn }, size)).runId);
    });
  }

  defer(duration: Duration): Promise<void> {
    return this.#track(async () => void (await this.#ask({ defer: span(duration) ?? "" })));
  }

  /** `then` gets the run once it has finished. */
  outcome<T>(id: string, then: (run: Run) => T): Promise<T> {
    return this.#track(async () => then(plain((await this.#ask({ outcome: id })).run) as Run));
  }

  /** The end of an attempt rejects all that it began. Node would exit for any not yet awaited. */
  #track<T>(act: () => Promise<T>): Promise<T> {
    this.#unsettled++;
    const promise: Promise<T> = act().finally(() => {
      this.#unsettled--;
      if (this.#controller.signal.aborted) promise.catch(() => {});
    });
    return promise;
  }

  async #ask(what: object, size = 0): Promise<Reply> {
    const { signal } = this.#controller;
    signal.throwIfAborted();
    const here = scope.getStore();
    const inside = here?.steps === this ? here.key : "";
    const reply = await this.#send({ ...what, inside }, size + inside.length);
    if (reply.ended) this.#controller.abort();
    if (reply.ended || reply.code) signal.throwIfAborted();
    if (reply.code) throw errorFrom(reply);
    return reply;
  }
}
