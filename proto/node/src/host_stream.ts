/** The Host stream of control.proto: registering tasks, and executing their functions on request. */

import type { ControlClient } from "./control_client.js";
import { InvalidInput, NotRunning } from "./errors.js";
import { watchForQuit } from "./exit_handlers.js";
import { errorFromStatus } from "./grpc_errors.js";
import { Skipped, NonRetryable } from "./internal_errors.js";
import { Outbox } from "./outbox.js";
import { type Call, createRunContext } from "./run_context.js";
import { type Reply, Steps, resultToJson } from "./steps.js";
import { isTransient, retryAfterOf } from "./transient_errors.js";
import type { ErrorClass, RunContext } from "./types.js";

/** The runtime has a shorter limit of its own on a flush. This one is for a runtime that hangs. */
const FLUSH_LIMIT_MS = 5000;

/** A task to register: its `Offer` message, and what is needed here to execute it. */
export interface Offer {
  message: { name: string } & Record<string, unknown>;
  fn: (run: RunContext, call: Call) => unknown;
  retryOn?: (error: unknown) => boolean;
  errors?: readonly ErrorClass[];
  flushes?: boolean;
}

interface ToHost {
  answers: { refusal: string }[];
  calls: Call[];
  stops: number[];
  replies: Reply[];
  submissions: Submission[];
}

interface Submission {
  run: unknown;
  code: number;
  details: string;
}

interface RunningCall {
  task: string;
  controller: AbortController;
  steps?: Steps;
}

export class HostStream {
  readonly ended: Promise<void>;
  readonly #stream;
  readonly #offers = new Map<string, Offer>();
  readonly #pendingOffers: { offer: Offer; settle: (error?: Error) => void }[] = [];
  readonly #running = new Map<number, RunningCall>();
  readonly #pendingSubmits: { resolve: (run: unknown) => void; reject: (error: Error) => void }[] = [];
  readonly #outbox = new Outbox((message, then) => (this.#open ? this.#stream.write(message, then) : undefined));
  #leaving = false;
  #open = true;

  constructor(control: ControlClient, onTermination: () => Promise<void>) {
    this.#stream = control.duplexStream("Host");
    this.#stream.on("data", (message: ToHost) => this.#receive(message));
    this.#stream.on("error", () => {}); // A "status" event follows, and is handled below.
    this.ended = new Promise((resolve) => {
      this.#stream.on("status", () => resolve(this.#onStreamEnd()));
    });
    const { quitFile, stop } = watchForQuit(control.stateFolder, onTermination);
    void this.ended.then(stop);
    this.#stream.write({ pid: process.pid, quitFile });
  }

  get open(): boolean {
    return this.#open;
  }

  offer(offer: Offer): Promise<void> {
    return new Promise((resolve, reject) => {
      if (!this.#open || this.#leaving) return reject(new NotRunning("the runtime has stopped"));
      this.#pendingOffers.push({ offer, settle: (error) => (error ? reject(error) : resolve()) });
      this.#stream.write({ offers: [offer.message] });
    });
  }

  /** Resolves with the `Run` message. `size` is about how many characters the request has. */
  submit(request: object, size: number): Promise<unknown> {
    return new Promise((resolve, reject) => {
      if (!this.#open) return reject(new NotRunning("the runtime has stopped"));
      this.#pendingSubmits.push({ resolve, reject });
      this.#outbox.add("submits", request, size);
    });
  }

  /**
   * Functions that have finished are still reported. The others are aborted, and their runs are queued
   * again. Once `sent` settles, event tasks that flush on shutdown get their last batch.
   */
  async close(sent?: Promise<unknown>): Promise<void> {
    this.#leaving = true;
    this.#abortCalls();
    const limit = setTimeout(() => this.#stream.cancel(), FLUSH_LIMIT_MS);
    await Promise.race([sent, this.ended]);
    this.#outbox.send();
    if (this.#open) this.#stream.write({ leaving: true });
    await this.ended;
    clearTimeout(limit);
    this.#stream.end();
  }

  #onStreamEnd(): void {
    this.#open = false;
    for (const { settle } of this.#pendingOffers.splice(0)) {
      settle(new NotRunning("the runtime has stopped"));
    }
    for (const { reject } of this.#pendingSubmits.splice(0)) {
      reject(new NotRunning("the runtime stopped before it answered. The run may have been stored."));
    }
    this.#abortCalls();
  }

  #abortCalls(): void {
    const reason = new NotRunning("the runtime has stopped");
    for (const { task, controller } of this.#running.values()) {
      if (!this.#accepts(task)) controller.abort(reason);
    }
  }

  #accepts(task: string): boolean {
    return this.#open && (!this.#leaving || this.#offers.get(task)?.flushes === true);
  }

  #receive({ answers, calls, stops, replies, submissions }: ToHost): void {
    if (!this.#open) return;
    for (const { refusal } of answers) {
      const pending = this.#pendingOffers.shift();
      if (pending && !refusal) this.#offers.set(pending.offer.message.name, pending.offer);
      pending?.settle(refusal ? new InvalidInput(refusal) : undefined);
    }
    this.#pendingSubmits.splice(0, submissions.length).forEach(({ resolve, reject }, index) => {
      const submission = submissions[index] as Submission;
      if (submission.code) reject(errorFromStatus(submission));
      else resolve(submission.run);
    });
    const accepted = calls.filter(({ task }) => this.#accepts(task));
    for (const { call, task } of accepted) {
      this.#running.set(call, { task, controller: new AbortController() });
    }
    for (const call of stops) this.#running.get(call)?.controller.abort();
    for (const reply of replies) this.#running.get(reply.call)?.steps?.receive(reply);
    // A task function may block this thread, so acknowledge the calls before starting any.
    const heard = accepted.at(-1)?.call;
    if (heard) this.#outbox.acknowledge(heard, () => accepted.forEach((c) => void this.#execute(c)));
  }

  async #execute(call: Call): Promise<void> {
    const offer = this.#offers.get(call.task);
    const running = this.#running.get(call.call) as RunningCall;
    const { controller } = running;
    // Once `close` has aborted a function, its result or failure must not be recorded for the run.
    const report = (what: object, size?: number): void => {
      if (this.#accepts(call.task)) this.#outbox.add("reports", { call: call.call, ...what }, size);
    };
    const steps = (running.steps = new Steps(call.runId, controller, report, offer?.errors ?? []));
    try {
      controller.signal.throwIfAborted();
      const run = createRunContext(call, steps, report);
      const resultJson = resultToJson(await steps.execute(() => offer?.fn(run, call)), "result");
      report({ resultJson }, resultJson.length);
    } catch (error) {
      if (error instanceof Skipped) report({ skip: error.message });
      else report({ failure: { ...failureOf(error, offer), causes: steps.causesOf(error) } });
    } finally {
      this.#running.delete(call.call);
    }
  }
}

function failureOf(error: unknown, offer?: Offer): object {
  try {
    const message = String(error).slice(0, 2000);
    if (error instanceof NonRetryable) return { message, retry: false };
    const retry = offer?.retryOn?.(error);
    return { message, retry, transient: isTransient(error), retryAfter: retryAfterOf(error) };
  } catch {
    return { message: error instanceof Error ? error.message : "it threw", retry: false };
  }
}
