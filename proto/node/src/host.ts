/** The Host stream: offering tasks, and executing their bodies. */

import { type Call, contextFor } from "./context.js";
import { InvalidInput, NotRunning } from "./errors.js";
import { Skipped, Unfit } from "./failures.js";
import { watchForQuit } from "./quitting.js";
import { isTransient, retryAfterOf } from "./transience.js";
import type { Link } from "./link.js";
import { MOST_CHARACTERS } from "./messages.js";
import { type Reply, Steps, storable } from "./steps.js";
import type { ErrorClass, RunContext } from "./types.js";

/** The runtime gives up on a flush sooner. This is for one that does not answer. */
const FLUSH_LIMIT_MS = 5000;

export interface Offer {
  message: { name: string } & Record<string, unknown>;
  body: (run: RunContext, call: Call) => unknown;
  retryOn?: (error: unknown) => boolean;
  errors?: readonly ErrorClass[];
  flushes?: boolean;
}

interface Orders {
  answers: { refusal: string }[];
  calls: Call[];
  stops: number[];
  replies: Reply[];
}

export class Host {
  readonly ended: Promise<void>;
  readonly #stream;
  readonly #offers = new Map<string, Offer>();
  readonly #unanswered: { offer: Offer; settle: (error?: Error) => void }[] = [];
  readonly #going = new Map<number, { task: string; controller: AbortController; steps?: Steps }>();
  #leaving = false;
  #reports: object[] = [];
  #size = 0;
  #open = true;

  constructor(link: Link, onTermination: () => Promise<void>) {
    this.#stream = link.converse("Host");
    this.#stream.on("data", (orders: Orders) => this.#obey(orders));
    this.#stream.on("error", () => {}); // The status follows.
    this.ended = new Promise((resolve) => {
      this.#stream.on("status", () => resolve(this.#abandon()));
    });
    const { quitFile, stop } = watchForQuit(link.stateFolder, onTermination);
    void this.ended.then(stop);
    this.#stream.write({ pid: process.pid, quitFile });
  }

  get open(): boolean {
    return this.#open;
  }

  offer(offer: Offer): Promise<void> {
    return new Promise((resolve, reject) => {
      if (!this.#open || this.#leaving) return reject(new NotRunning("the runtime has stopped"));
      this.#unanswered.push({ offer, settle: (error) => (error ? reject(error) : resolve()) });
      this.#stream.write({ offers: [offer.message] });
    });
  }

  /**
   * What has finished is still reported, and the rest is queued again. Event tasks that flush get
   * their last batch, once the events that are on their way have been `sent`.
   */
  async close(sent?: Promise<unknown>): Promise<void> {
    this.#leaving = true;
    this.#abort();
    const limit = setTimeout(() => this.#stream.cancel(), FLUSH_LIMIT_MS);
    await Promise.race([sent, this.ended]);
    this.#flush();
    if (this.#open) this.#stream.write({ leaving: true });
    await this.ended;
    clearTimeout(limit);
    this.#stream.end();
  }

  #abandon(): void {
    this.#open = false;
    for (const { settle } of this.#unanswered.splice(0)) {
      settle(new NotRunning("the runtime has stopped"));
    }
    this.#abort();
  }

  #abort(): void {
    const gone = new NotRunning("the runtime has stopped");
    for (const { task, controller } of this.#going.values()) {
      if (!this.#serves(task)) controller.abort(gone);
    }
  }

  #serves(task: string): boolean {
    return this.#open && (!this.#leaving || this.#offers.get(task)?.flushes === true);
  }

  #obey({ answers, calls, stops, replies }: Orders): void {
    if (!this.#open) return;
    for (const { refusal } of answers) {
      const asked = this.#unanswered.shift();
      if (asked && !refusal) this.#offers.set(asked.offer.message.name, asked.offer);
      asked?.settle(refusal ? new InvalidInput(refusal) : undefined);
    }
    const wanted = calls.filter(({ task }) => this.#serves(task));
    for (const { call, task } of wanted) {
      this.#going.set(call, { task, controller: new AbortController() });
    }
    for (const call of stops) this.#going.get(call)?.controller.abort();
    for (const reply of replies) this.#going.get(reply.call)?.steps?.receive(reply);
    // A body may block this thread, so the runtime must first know that it has begun.
    const heard = wanted.at(-1)?.call;
    if (heard) this.#stream.write({ heard }, () => wanted.forEach((c) => void this.#execute(c)));
  }

  async #execute(call: Call): Promise<void> {
    const offer = this.#offers.get(call.task);
    const going = this.#going.get(call.call) as { controller: AbortController; steps?: Steps };
    const { controller } = going;
    // How a body ends once `close` has aborted it must not count for or against its run.
    const report = (what: object, size?: number): void => {
      if (this.#serves(call.task)) this.#report({ call: call.call, ...what }, size);
    };
    const steps = (going.steps = new Steps(call.runId, controller, report, offer?.errors ?? []));
    try {
      controller.signal.throwIfAborted();
      const run = contextFor(call, controller.signal, steps, report);
      const resultJson = storable(await steps.around(() => offer?.body(run, call)), "result");
      report({ resultJson }, resultJson.length);
    } catch (error) {
      if (error instanceof Skipped) report({ skip: error.message });
      else report({ failure: { ...failureOf(error, offer), causes: steps.causesOf(error) } });
    } finally {
      this.#going.delete(call.call);
    }
  }

  /** Those of one turn of the event loop share a message. */
  #report(report: object, size = 0): void {
    if (this.#size + size > MOST_CHARACTERS) this.#flush();
    this.#size += size + 300;
    if (this.#reports.push(report) === 1) setImmediate(() => this.#flush());
  }

  #flush(): void {
    if (this.#open && this.#reports.length) this.#stream.write({ reports: this.#reports });
    this.#reports = [];
    this.#size = 0;
  }
}

function failureOf(error: unknown, offer?: Offer): object {
  try {
    const message = String(error).slice(0, 2000);
    if (error instanceof Unfit) return { message, retry: false };
    const retry = offer?.retryOn?.(error);
    return { message, retry, transient: isTransient(error), retryAfter: retryAfterOf(error) };
  } catch {
    return { message: error instanceof Error ? error.message : "it threw", retry: false };
  }
}
