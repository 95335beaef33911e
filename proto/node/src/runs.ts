import type { Connection } from "./connection.js";
import { InvalidInput } from "./errors.js";
import { submitMessage } from "./messages.js";
import { currentSteps } from "./steps.js";
import { Submitter } from "./submitter.js";
import type { LogEntry, Run, RunFilter, Step, SubmitOptions } from "./types.js";

const LIVE = ["queued", "running", "waiting"];

export class Runs {
  readonly #connection: Connection;
  readonly #submitter: Submitter;

  constructor(connection: Connection) {
    this.#connection = connection;
    this.#submitter = new Submitter(connection);
  }

  /** The run is on disk when this resolves. */
  async submit(task: string, args: object = {}, options: SubmitOptions = {}): Promise<Run> {
    return this.#submitter.submit(submitMessage(task, args, options));
  }

  get(id: string): Promise<Run> {
    return this.#connection.ask("GetRun", { id });
  }

  /** Newest first. */
  list({ state = [], limit = 100, ...filter }: RunFilter = {}): Promise<Run[]> {
    return this.#connection.list("ListRuns", "runs", { ...filter, states: [state].flat() }, limit);
  }

  /** The run once it has finished, through any restart of the runtime. `timeout` is in seconds. */
  async wait<Result = unknown>(id: string, { timeout = Infinity } = {}): Promise<Run<Result>> {
    if (!(timeout >= 0)) throw new InvalidInput("timeout: expected a number of seconds");
    const request = { id, waiter: currentSteps()?.runId };
    return this.#connection.ask("WaitRun", request, Date.now() + 1000 * timeout);
  }

  /** Every change to any run; or one run as it is, and until it has finished. */
  watch(id?: string): AsyncGenerator<Run> {
    const isLast = (run: Run): boolean => id !== undefined && !LIVE.includes(run.state);
    return this.#connection.follow("WatchRuns", { id }, isLast);
  }

  cancel(id: string): Promise<Run> {
    return this.#connection.call("CancelRun", { id });
  }

  async cancelGroup(group: string): Promise<number> {
    return (await this.#connection.call<{ cancelled: number }>("CancelRuns", { group })).cancelled;
  }

  async cancelAll(): Promise<number> {
    const request = { all: true };
    return (await this.#connection.call<{ cancelled: number }>("CancelRuns", request)).cancelled;
  }

  retry(id: string): Promise<Run> {
    return this.#connection.call("RetryRun", { id });
  }

  log(id: string, { offset = 0, limit = 100 } = {}): Promise<LogEntry[]> {
    return this.#connection.list("ReadRunLog", "entries", { id, offset }, limit);
  }

  /** In the order that they were stored. */
  steps(id: string, { offset = 0, limit = 100 } = {}): Promise<Step[]> {
    return this.#connection.list("ListRunSteps", "steps", { id, offset }, limit);
  }

  async section(id: string, name: string): Promise<string> {
    return (await this.#connection.ask<{ text: string }>("ReadRunSection", { id, name })).text;
  }
}
