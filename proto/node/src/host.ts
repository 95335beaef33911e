/** The Host stream: offering tasks, and executing their bodies. */

import { AsyncLocalStorage } from "node:async_hooks";
import { InvalidInput, NotRunning, TransientError } from "./errors.js";
import type { Link } from "./link.js";
import { json } from "./messages.js";
import type { Run, RunContext } from "./types.js";

/** Past the runtime's limit on a result, and within gRPC's on a message. */
const MOST_CHARACTERS = 1_000_001;

export interface Call {
  call: number;
  task: string;
  runId: string;
  attempt: number;
  reason: Run["reason"];
  argumentsJson: string;
  settingsJson: string;
  group?: string;
  schedule?: string;
  slotMs?: number;
  missed: number;
  eventsJson: string;
  overflowed: boolean;
}

export interface Offer {
  message: { name: string } & Record<string, unknown>;
  body: (run: RunContext, call: Call) => unknown;
  retryOn?: (error: unknown) => boolean;
}

interface Orders {
  answers: { refusal: string }[];
  calls: Call[];
  stops: number[];
}

class Skipped extends Error {}

/** The id of the run whose body is executing. */
export const currentRun = new AsyncLocalStorage<string>();

export class Host {
  readonly ended: Promise<void>;
  readonly #stream;
  readonly #offers = new Map<string, Offer>();
  readonly #unanswered: { offer: Offer; settle: (error?: Error) => void }[] = [];
  readonly #going = new Map<number, AbortController>();
  #reports: object[] = [];
  #size = 0;
  #open = true;

  constructor(link: Link) {
    this.#stream = link.converse("Host");
    this.#stream.on("data", (orders: Orders) => this.#obey(orders));
    this.#stream.on("error", () => {}); // The status follows.
    this.ended = new Promise((resolve) => {
      this.#stream.on("status", () => resolve(this.#abandon()));
    });
    this.#stream.write({}); // It opens with its first message.
  }

  offer(offer: Offer): Promise<void> {
    return new Promise((resolve, reject) => {
      if (!this.#open) return reject(new NotRunning("the runtime has stopped"));
      this.#unanswered.push({ offer, settle: (error) => (error ? reject(error) : resolve()) });
      this.#stream.write({ offers: [offer.message] });
    });
  }

  /** What has finished is still reported, and the rest is queued again. */
  async close(): Promise<void> {
    this.#flush();
    this.#abandon();
    this.#stream.end();
    const timer = setTimeout(() => this.#stream.cancel(), 1000);
    await this.ended;
    clearTimeout(timer);
  }

  #abandon(): void {
    this.#open = false;
    const gone = new NotRunning("the runtime has stopped");
    for (const { settle } of this.#unanswered.splice(0)) settle(gone);
    for (const controller of this.#going.values()) controller.abort(gone);
  }

  #obey({ answers, calls, stops }: Orders): void {
    if (!this.#open) return;
    for (const { refusal } of answers) {
      const asked = this.#unanswered.shift();
      if (asked && !refusal) this.#offers.set(asked.offer.message.name, asked.offer);
      asked?.settle(refusal ? new InvalidInput(refusal) : undefined);
    }
    for (const { call } of calls) this.#going.set(call, new AbortController());
    for (const call of stops) this.#going.get(call)?.abort();
    // A body may block this thread, so the runtime must first know that it has begun.
    const heard = calls.at(-1)?.call;
    if (heard) this.#stream.write({ heard }, () => calls.forEach((c) => void this.#execute(c)));
  }

  async #execute(call: Call): Promise<void> {
    const offer = this.#offers.get(call.task);
    const { signal } = this.#going.get(call.call) as AbortController;
    try {
      signal.throwIfAborted();
      const run = this.#contextFor(call, signal);
      const result = await currentRun.run(call.runId, () => offer?.body(run, call));
      const resultJson = json(result, "result");
      if (resultJson.length >= MOST_CHARACTERS) {
        throw new InvalidInput("result: it is past the limit of 1 MB");
      }
      this.#report({ call: call.call, resultJson }, resultJson.length);
    } catch (error) {
      const ending =
        error instanceof Skipped ? { skip: error.message } : { failure: failureOf(error, offer) };
      this.#report({ call: call.call, ...ending });
    } finally {
      this.#going.delete(call.call);
    }
  }

  #contextFor(given: Call, signal: AbortSignal): RunContext {
    const { call, runId: id, task, attempt, reason, group, schedule, slotMs, missed } = given;
    const report = (what: object, size?: number): void => this.#report({ call, ...what }, size);
    return {
      ...{ id, task, attempt, reason, group, schedule, missed, signal },
      slot: slotMs === undefined ? undefined : new Date(slotMs),
      settings: JSON.parse(given.settingsJson || "{}") as Record<string, unknown>,
      log: (text) => report({ log: String(text).slice(0, 10_000) }, String(text).length),
      progress: (done, total, message = "") => {
        report({ progress: { done, total, message: message.slice(0, 200) } });
      },
      section: (name, text) => {
        report({ section: { name, text: text.slice(0, MOST_CHARACTERS) } }, text.length);
      },
      skip: (cause = "no_work") => {
        throw new Skipped(cause);
      },
    };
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

function failureOf(error: unknown, offer?: Offer): { message: string; retry?: boolean } {
  try {
    const message = String(error).slice(0, 2000);
    if (error instanceof InvalidInput && error.message.startsWith("result:")) {
      return { message, retry: false };
    }
    const retry = offer?.retryOn?.(error) ?? (error instanceof TransientError || undefined);
    return { message, retry };
  } catch {
    return { message: error instanceof Error ? error.message : "it threw", retry: false };
  }
}
