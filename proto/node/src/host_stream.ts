/** The Host stream of control.proto: registering tasks, and executing their functions on request. */

import type { ControlClient } from "./control_client.js";
import { InvalidInput, NotRunning } from "./errors.js";
import { watchForQuit } from "./exit_handlers.js";
import { Skipped, NonRetryable } from "./internal_errors.js";
import { MAX_CHARACTERS } from "./messages.js";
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
  #leaving = false;
  #reports: object[] = [];
  #reportsSize = 0;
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

  /**
   * Functions that have finished are still reported. The others are aborted, and their runs are queued
   * again. Once `sent` settles, event tasks that flush on shutdown get their last batch.
   */
  async close(sent?: Promise<unknown>): Promise<void> {
    this.#leaving = true;
    this.#abortCalls();
    const limit = setTimeout(() => this.#stream.cancel(), FLUSH_LIMIT_MS);
    await Promise.race([sent, this.ended]);
    this.#sendReports();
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

  #receive({ answers, calls, stops, replies }: ToHost): void {
    if (!this.#open) return;
    for (const { refusal } of answers) {
      const pending = this.#pendingOffers.shift();
      if (pending && !refusal) this.#offers.set(pending.offer.message.name, pending.offer);
      pending?.settle(refusal ? new InvalidInput(refusal) : undefined);
    }
    const accepted = calls.filter(({ task }) => this.#accepts(task));
    for (const { call, task } of accepted) {
      this.#running.set(call, { task, controller: new AbortController() });
    }
    for (const call of stops) this.#running.get(call)?.controller.abort();
    for (const reply of replies) this.#running.get(reply.call)?.steps?.receive(reply);
    // A task function may block this thread, so acknowledge the calls before starting any.
    const heard = accepted.at(-1)?.call;
    if (heard) this.#stream.write({ heard }, () => accepted.forEach((c) => void this.#execute(c)));
  }

  async #execute(call: Call): Promise<void> {
    const offer = this.#offers.get(call.task);
    const running = this.#running.get(call.call) as RunningCall;
    const { controller } = running;
    // Once `close` has aborted a function, its result or failure must not be recorded for the run.
    const report = (what: object, size?: number): void => {
      if (this.#accepts(call.task)) this.#report({ call: call.call, ...what }, size);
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

  /** Reports made in one turn of the event loop are sent in one message. */
  #report(report: object, size = 0): void {
    if (this.#reportsSize + size > MAX_CHARACTERS) this.#sendReports();
    this.#reportsSize += size + 300;
    if (this.#reports.push(report) === 1) setImmediate(() => this.#sendReports());
  }

  #sendReports(): void {
    if (this.#open && this.#reports.length) this.#stream.write({ reports: this.#reports });
    this.#reports = [];
    this.#reportsSize = 0;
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
