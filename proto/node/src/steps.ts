/** One attempt's side of its run's journal. It describes each call, and executes new steps. */

import { AsyncLocalStorage } from "node:async_hooks";
import { describe } from "./digests.js";
import { InvalidInput } from "./errors.js";
import { failureFrom, failureText, NotListed, Unfit } from "./failures.js";
import { errorFrom } from "./link.js";
import { json, MOST_CHARACTERS, plain, span } from "./messages.js";
import { expectRejectionsWith } from "./rejections.js";
import type { Duration, ErrorClass, Run } from "./types.js";

const LARGEST_STEP_RESULT = 16_000_000;
/** A body may be waiting for something that only its ended calls would have brought about. */
const UNWINDING_MS = 1000;

export interface Reply {
  call: number;
  number: number;
  key: string;
  resultJson?: string;
  failureJson?: string;
  runId: string;
  run: unknown;
  code: number;
  details: string;
  final: boolean;
  ended: boolean;
  probe: boolean;
}

type Report = (what: object, size?: number) => void;

/** The steps of the body that is executing, and the key of the step that it is in. */
const scope = new AsyncLocalStorage<{ steps: Steps; key: string }>();

/** A timer that a body has left behind is no part of its run. */
export function currentSteps(): Steps | undefined {
  const steps = scope.getStore()?.steps;
  return steps?.runId && !steps.left ? steps : undefined;
}

export function isInATask(): boolean {
  return scope.getStore() !== undefined;
}

export function storable(result: unknown, what: string, limit = MOST_CHARACTERS - 1): string {
  try {
    const text = json(result, what);
    if (text.length <= limit) return text;
  } catch (error) {
    throw new Unfit((error as Error).message);
  }
  throw new Unfit(`${what}: it is past the limit of ${limit / 1e6} MB`);
}

export class Steps {
  /** The body has returned or thrown. */
  left = false;
  #unsettled = 0;
  #lastNumber = 0;
  readonly #asked = new Map<number, (reply?: Reply) => void>();
  /** Replies that wait until the body has reacted to the one before. */
  readonly #undelivered = new Set<Reply>();
  #isReacting = false;
  #giveUp?: (result: unknown) => void;
  #unwinding?: NodeJS.Timeout;
  /** The calls that threw each object, and the latest that threw each primitive. */
  readonly #thrownBy = new WeakMap<object, number>();
  readonly #primitiveThrownBy = new Map<unknown, number>();
  readonly #controller: AbortController;
  readonly #report: Report;
  readonly #errors: readonly ErrorClass[];

  constructor(
    readonly runId: string,
    controller: AbortController,
    report: Report,
    errors: readonly ErrorClass[],
  ) {
    this.#controller = controller;
    this.#report = report;
    this.#errors = errors;
  }

  /** Executes the body. Steps that it leaves unfinished are aborted. */
  async around(body: () => unknown): Promise<unknown> {
    try {
      const givenUp = new Promise((resolve) => (this.#giveUp = resolve));
      return await Promise.race([scope.run({ steps: this, key: "" }, body), givenUp]);
    } finally {
      clearTimeout(this.#unwinding);
      this.left = true;
      if (this.#unsettled) this.#controller.abort();
    }
  }

  step(name: string, work: (...args: never[]) => unknown, args: unknown[]): Promise<unknown> {
    return this.#call(async (number) => {
      if (typeof name !== "string") throw new InvalidInput("name: expected text");
      if (typeof work !== "function") {
        throw new InvalidInput(`step "${name}": expected a function. Pass it without calling it.`);
      }
      const described = describe(args, work);
      const reply = await this.#ask(number, { recall: name.slice(0, 1000), ...described });
      if (reply.resultJson !== undefined) return JSON.parse(reply.resultJson) as unknown;
      if (reply.failureJson !== undefined) throw this.#restored(name, reply.failureJson);
      const { key } = reply;
      try {
        const result = await scope.run({ steps: this, key }, () => work(...(args as never[])));
        if (args.some(isObject) && describe(args).digest !== described.digest) {
          throw new Unfit(
            `step "${name}": it has modified one of its arguments, which a resumed run would not do.` +
              " Return the new value instead.",
          );
        }
        const resultJson = storable(result, `the result of step "${name}"`, LARGEST_STEP_RESULT);
        await this.#ask(++this.#lastNumber, { keep: { key, resultJson } }, resultJson.length);
        return JSON.parse(resultJson) as unknown; // So that every attempt goes on with the same value.
      } catch (error) {
        const keep = { key, failureJson: failureText(error, this.#errors), causes: this.causesOf(error) };
        await this.#ask(++this.#lastNumber, { keep }, keep.failureJson.length);
        throw error;
      }
    });
  }

  /** `then` gets the child's id. */
  spawn<T>(request: () => object, then: (id: string) => T): Promise<T> {
    return this.#call(async (number) => {
      const spawn = request();
      const size = Object.values(spawn).join().length;
      if (size > 2 * MOST_CHARACTERS) throw new InvalidInput("arguments: past the limit of 1 MB");
      return then((await this.#ask(number, { spawn }, size)).runId);
    });
  }

  defer(duration: Duration): Promise<void> {
    return this.#call(async (number) => void (await this.#ask(number, { defer: span(duration) ?? "" })));
  }

  /** `then` gets the run once it has finished. What it throws is the child's failure. */
  outcome<T>(id: string, seconds: number | undefined, then: (run: Run) => T): Promise<T> {
    const timeout = seconds === Infinity ? undefined : span(seconds);
    return this.#call(async (number) => {
      return then(plain((await this.#ask(number, { outcome: id, timeout })).run) as Run);
    });
  }

  /** The calls that threw this, its causes or its members. */
  causesOf(thrown: unknown): number[] {
    const all = new Set([thrown]);
    for (const each of all) {
      const { cause, errors } = (each instanceof Error ? each : {}) as AggregateError;
      for (const inner of [cause, Array.isArray(errors) ? errors : []].flat()) if (inner) all.add(inner);
    }
    const numbers = [...all].map((it) => (isObject(it) ? this.#thrownBy.get(it) : this.#primitiveThrownBy.get(it)));
    return numbers.filter((number) => number !== undefined);
  }

  receive(reply: Reply): void {
    if (reply.ended) this.#end();
    else if (reply.key) this.#deliver(reply);
    else this.#undelivered.add(reply);
    if (!this.#isReacting) this.#deliverNext();
  }

  /** All that one reply sets off is done before the next, so that a race keeps its winner. */
  #deliverNext(): void {
    const [reply] = this.#undelivered;
    this.#isReacting = reply !== undefined;
    if (reply === undefined) return;
    this.#undelivered.delete(reply);
    if (reply.probe) setImmediate(() => this.#report({ idle: true }));
    else this.#deliver(reply);
    setImmediate(() => this.#deliverNext());
  }

  #end(): void {
    this.#controller.abort();
    if (!this.left) this.#unwinding ??= setTimeout(() => this.#giveUp?.(null), UNWINDING_MS).unref();
  }

  #deliver(reply: Reply): void {
    this.#asked.get(reply.number)?.(reply);
    this.#asked.delete(reply.number);
  }

  #restored(name: string, text: string): unknown {
    try {
      return failureFrom(text, this.#errors);
    } catch (error) {
      if (!(error instanceof NotListed)) throw error;
      const why = `step "${name}" threw a ${error.message}, which cannot be thrown again`;
      this.#report({ failRun: `${why}. List that class in the task's \`errors\` option.` });
      this.#end();
      return this.#controller.signal.reason;
    }
  }

  /** The end of an attempt rejects all that it began. Node would exit for any not yet awaited. */
  #call<T>(act: (number: number) => Promise<T>): Promise<T> {
    const number = ++this.#lastNumber;
    if (number === 1) {
      this.#controller.signal.addEventListener("abort", () => this.#asked.forEach((end) => end()));
    }
    this.#unsettled++;
    const promise: Promise<T> = act(number).then(
      (result) => {
        this.#unsettled--;
        return result;
      },
      (error: unknown) => {
        this.#unsettled--;
        if (isObject(error)) this.#thrownBy.set(error, number);
        else this.#primitiveThrownBy.set(error, number);
        if (this.#controller.signal.aborted) {
          promise.catch(() => {});
          expectRejectionsWith(this.#controller.signal.reason as object);
        }
        throw error;
      },
    );
    return promise;
  }

  /** Nothing is asked after an abort, so a step that may have done half its work is not kept. */
  async #ask(number: number, what: object, size = 0): Promise<Reply> {
    const { signal } = this.#controller;
    signal.throwIfAborted();
    const here = scope.getStore();
    const inside = here?.steps === this ? here.key : "";
    this.#report({ ask: { ...what, number, inside, concurrent: true } }, size + inside.length);
    const reply = (await new Promise<Reply | undefined>((resolve) => this.#asked.set(number, resolve))) as Reply;
    signal.throwIfAborted();
    if (reply.code) throw reply.final ? new Unfit(reply.details) : errorFrom(reply);
    return reply;
  }
}

function isObject(value: unknown): value is object {
  return (typeof value === "object" && value !== null) || typeof value === "function";
}
