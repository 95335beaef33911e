/**
 * `run.step`, `run.spawn`, `run.defer`, `run.receive` and the other waits, for one attempt of a run.
 *
 * Each call is sent to the runtime as an `Ask`. The runtime matches it with the stored calls, and
 * replies with the stored outcome, or tells this side to execute the step.
 */

import { AsyncLocalStorage } from "node:async_hooks";
import { deserializeError } from "./error_serialization.js";
import { InvalidInput, MessageTimeout, TimeoutError } from "./errors.js";
import { errorFromStatus } from "./grpc_errors.js";
import { counted } from "./handover.js";
import { NonRetryable, UnlistedErrorClass } from "./internal_errors.js";
import { toJson, MAX_CHARACTERS, fromMessage, durationText, limitText, retryMessage } from "./messages.js";
import { watchRaces } from "./races.js";
import { identifyStep } from "./step_digests.js";
import { failureToKeep } from "./step_failures.js";
import { withTimeLimit } from "./step_timeouts.js";
import type { Duration, ErrorClass, ReceiveOptions, Run, StepOptions } from "./types.js";
import { expectRejectionsWith } from "./unhandled_rejections.js";
import { Waits } from "./waits.js";

const MAX_STEP_RESULT_LENGTH = 16_000_000;
/** How long an ended attempt waits for its function, which may await a promise that never settles. */
const ABANDON_AFTER_MS = 1000;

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
  timeoutMs?: number;
  corrections: string[];
}

type Report = (what: object, size?: number) => void;

interface Scope {
  steps: Steps;
  /** Of the step that is executing, or "" outside any step. */
  key: string;
  /** Set inside a step that has a time limit. */
  signal?: AbortSignal;
}

/** Where in which task function the current code is executing. */
const scope = new AsyncLocalStorage<Scope>();

/** Undefined outside a run, and in a callback that fires after its task function has returned. */
export function currentSteps(): Steps | undefined {
  const steps = scope.getStore()?.steps;
  return steps?.runId && !steps.hasReturned ? steps : undefined;
}

export function isInATask(): boolean {
  return scope.getStore() !== undefined;
}

/** The result as JSON text. Throws `NonRetryable` if it is not JSON or is too large. */
export function resultToJson(result: unknown, what: string, limit = MAX_CHARACTERS - 1): string {
  try {
    const text = toJson(result, what);
    if (text.length <= limit) return text;
  } catch (error) {
    throw new NonRetryable((error as Error).message);
  }
  throw new NonRetryable(`${what}: it is past the limit of ${limit / 1e6} MB`);
}

export class Steps {
  /** Whether the task function has returned or thrown. */
  hasReturned = false;
  #unsettled = 0;
  #lastNumber = 0;
  readonly #awaitingReply = new Map<number, (reply?: Reply) => void>();
  /** Replies that are held until the task function has reacted to the previous one. */
  readonly #undelivered = new Set<Reply>();
  #isDelivering = false;
  #abandon?: (result: unknown) => void;
  #abandonTimer?: NodeJS.Timeout;
  /** For each thrown value, the number of the latest call that threw it. */
  readonly #thrownBy = new WeakMap<object, number>();
  readonly #primitiveThrownBy = new Map<unknown, number>();
  readonly #waits = new Waits();
  /** Corrections that were on their way to a wait when it was withdrawn. */
  readonly #unseenCorrections: string[] = [];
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

  /** The attempt's signal or, inside a step with a time limit, that step's. */
  get signal(): AbortSignal {
    return this.#scope?.signal ?? this.#controller.signal;
  }

  get #scope(): Scope | undefined {
    const current = scope.getStore();
    return current?.steps === this ? current : undefined;
  }

  /** Executes the task function. Steps that it leaves unfinished are aborted. */
  async execute(fn: () => unknown): Promise<unknown> {
    try {
      const abandoned = new Promise((resolve) => (this.#abandon = resolve));
      return await Promise.race([counted(() => scope.run({ steps: this, key: "" }, fn)), abandoned]);
    } finally {
      clearTimeout(this.#abandonTimer);
      this.hasReturned = true;
      if (this.#unsettled) this.#controller.abort();
    }
  }

  step(name: string, work: (...args: never[]) => unknown, args: unknown[], options: StepOptions = {}): Promise<unknown> {
    return this.#trackCall(async (number) => {
      if (typeof name !== "string") throw new InvalidInput("name: expected text");
      if (typeof work !== "function") {
        throw new InvalidInput(`step "${name}": expected a function. Pass it without calling it.`);
      }
      const identity = identifyStep(args, work);
      const limits = { retry: retryMessage(options.retry), timeout: limitText(options.timeout) };
      let reply = await this.#ask(number, { recall: name.slice(0, 1000), ...identity, ...limits });
      if (reply.resultJson !== undefined) return JSON.parse(reply.resultJson) as unknown;
      if (reply.failureJson !== undefined) throw this.#restoreError(name, reply.failureJson);
      for (;;) {
        const { key, timeoutMs } = reply;
        const call = (signal?: AbortSignal) =>
          counted(() => scope.run({ steps: this, key, signal }, work, ...(args as never[])));
        try {
          const result = await (timeoutMs === undefined
            ? call(this.#scope?.signal)
            : withTimeLimit(name, timeoutMs, this.signal, call));
          if (args.some(isObject) && identifyStep(args).digest !== identity.digest) {
            throw new NonRetryable(
              `step "${name}": it has modified one of its arguments, which a resumed run would not do.` +
                " Return the new value instead.",
            );
          }
          const resultJson = resultToJson(result, `the result of step "${name}"`, MAX_STEP_RESULT_LENGTH);
          await this.#ask(++this.#lastNumber, { keep: { key, resultJson } }, resultJson.length);
          return JSON.parse(resultJson) as unknown; // The same value that a replay would get.
        } catch (error) {
          const keep = { key, causes: this.causesOf(error), ...failureToKeep(error, this.#errors, options.retry) };
          reply = await this.#ask(++this.#lastNumber, { keep }, keep.failureJson.length);
          if (!reply.key) throw error; // With a key, the runtime asks for another try.
        }
      }
    });
  }

  receiveMessage(name: string, schemaJson: string, { timeout, signal }: ReceiveOptions): Promise<unknown> {
    const request = { receive: { name: name.slice(0, 1000), schemaJson }, timeout: limitText(timeout) };
    const act = async (number: number): Promise<unknown> => {
      try {
        return JSON.parse((await this.#ask(number, request, schemaJson.length)).resultJson as string) as unknown;
      } catch (error) {
        throw error instanceof TimeoutError && !this.signal.aborted ? new MessageTimeout(error.message) : error;
      }
    };
    return this.#wait(`message ${name}`, act, signal);
  }

  corrections(): Promise<string[]> {
    return this.#trackCall(async (number) => {
      const { corrections } = await this.#ask(number, { corrections: true });
      return [...this.#unseenCorrections.splice(0), ...corrections];
    });
  }

  waitForCorrection(timeout?: Duration): Promise<string | null> {
    const request = { waitForCorrection: true, timeout: limitText(timeout) };
    return this.#wait("correction", async (number) => {
      return this.#unseenCorrections.shift() ?? (await this.#ask(number, request)).corrections[0] ?? null;
    });
  }

  /** `then` gets the child's id. */
  spawn<T>(request: () => object, then: (id: string) => T): Promise<T> {
    return this.#trackCall(async (number) => {
      const spawn = request();
      const size = Object.values(spawn).join().length;
      if (size > 2 * MAX_CHARACTERS) throw new InvalidInput("arguments: past the limit of 1 MB");
      return then((await this.#ask(number, { spawn }, size)).runId);
    });
  }

  defer(duration: Duration): Promise<void> {
    return this.#trackCall(async (number) => void (await this.#ask(number, { defer: durationText(duration) ?? "" })));
  }

  /** `then` gets the run once it has finished. What it throws is the child's failure. */
  outcome<T>(id: string, seconds: number | undefined, then: (run: Run) => T): Promise<T> {
    const timeout = seconds === Infinity ? undefined : durationText(seconds);
    return this.#trackCall(async (number) => {
      return then(fromMessage((await this.#ask(number, { outcome: id, timeout })).run) as Run);
    });
  }

  /** The numbers of the calls that threw this error, its causes or its aggregated errors. */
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
    if (reply.ended) this.#endAttempt();
    else if (reply.key) this.#deliver(reply);
    else this.#undelivered.add(reply);
    if (!this.#isDelivering) this.#deliverNext();
  }

  /** Delivers one reply per turn of the event loop, so that `Promise.race` has the same winner in a replay. */
  #deliverNext(): void {
    const [reply] = this.#undelivered;
    this.#isDelivering = reply !== undefined;
    if (reply === undefined) return;
    this.#undelivered.delete(reply);
    if (reply.probe) setImmediate(() => this.#report({ idle: true }));
    else this.#deliver(reply);
    setImmediate(() => this.#deliverNext());
  }

  #endAttempt(): void {
    this.#controller.abort();
    if (!this.hasReturned) this.#abandonTimer ??= setTimeout(() => this.#abandon?.(null), ABANDON_AFTER_MS).unref();
  }

  #deliver(reply: Reply): void {
    const resolve = this.#awaitingReply.get(reply.number);
    if (resolve) resolve(reply);
    else this.#unseenCorrections.push(...reply.corrections);
    this.#awaitingReply.delete(reply.number);
  }

  #restoreError(name: string, text: string): unknown {
    try {
      return deserializeError(text, this.#errors);
    } catch (error) {
      if (!(error instanceof UnlistedErrorClass)) throw error;
      const why = `step "${name}" threw a ${error.message}, which cannot be thrown again`;
      this.#report({ failRun: `${why}. List that class in the task's \`errors\` option.` });
      this.#endAttempt();
      return this.#controller.signal.reason;
    }
  }

  #wait<T>(what: string, act: (number: number) => Promise<T>, signal?: AbortSignal): Promise<T> {
    return this.#waits.add(what, (withdrawn) => this.#trackCall(act, withdrawn), signal);
  }

  /**
   * Numbers a call and records what it throws. A rejection after an abort is marked as handled. The
   * call is cancelled if `withdrawn` is aborted, or if a step around it runs out of time.
   */
  #trackCall<T>(act: (number: number) => Promise<T>, withdrawn?: AbortSignal): Promise<T> {
    const number = ++this.#lastNumber;
    const { signal } = this;
    const cancellers = [withdrawn, this.#scope?.signal];
    const cancel = (): void => {
      if (this.#controller.signal.aborted) return;
      this.#report({ cancel: number });
      this.#awaitingReply.get(number)?.();
      this.#awaitingReply.delete(number);
    };
    const settled = (): void => {
      this.#unsettled--;
      for (const each of cancellers) each?.removeEventListener("abort", cancel);
    };
    for (const each of cancellers) each?.addEventListener("abort", cancel);
    if (number === 1) {
      this.#controller.signal.addEventListener("abort", () => this.#awaitingReply.forEach((end) => end()));
    }
    this.#unsettled++;
    const promise: Promise<T> = act(number).then(
      (result) => {
        settled();
        return result;
      },
      (error: unknown) => {
        settled();
        if (isObject(error)) this.#thrownBy.set(error, number);
        else this.#primitiveThrownBy.set(error, number);
        if (signal.aborted) {
          promise.catch(() => {});
          expectRejectionsWith(signal.reason as object);
        }
        throw error;
      },
    );
    return watchRaces(promise);
  }

  /** Sends an `Ask` and awaits its reply. It throws after an abort, so a half-done step is not stored. */
  async #ask(number: number, what: object, size = 0): Promise<Reply> {
    const { signal } = this;
    this.#controller.signal.throwIfAborted();
    signal.throwIfAborted();
    const inside = this.#scope?.key ?? "";
    this.#report({ ask: { ...what, number, inside, concurrent: true } }, size + inside.length);
    const reply = await new Promise<Reply | undefined>((resolve) => this.#awaitingReply.set(number, resolve));
    this.#controller.signal.throwIfAborted();
    signal.throwIfAborted();
    if (!reply) throw new Error("the call was withdrawn");
    if (reply.code) throw reply.final ? new NonRetryable(reply.details) : errorFromStatus(reply);
    return reply;
  }
}

function isObject(value: unknown): value is object {
  return (typeof value === "object" && value !== null) || typeof value === "function";
}
