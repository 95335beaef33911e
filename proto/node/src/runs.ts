/** `runtime.runs`: submitting, reading, watching, pausing, cancelling and retrying runs, and sending them messages. */

import { InvalidInput } from "./errors.js";
import { submitMessage, toJson } from "./messages.js";
import { checkNames } from "./option_checks.js";
import type { ReconnectingClient } from "./reconnecting_client.js";
import { currentSteps } from "./steps.js";
import type { LogEntry, Run, RunFilter, Step, SubmitOptions } from "./types.js";

const UNFINISHED = ["queued", "running", "waiting"];

export class Runs {
  readonly #client: ReconnectingClient;

  constructor(client: ReconnectingClient) {
    this.#client = client;
  }

  /** The run is on disk when this resolves. */
  async submit(task: string, args: object = {}, options: SubmitOptions = {}): Promise<Run> {
    return this.#client.submit(submitMessage(task, args, options));
  }

  get(id: string): Promise<Run> {
    return this.#client.query("GetRun", { id });
  }

  /** Newest first. */
  list({ state = [], limit = 100, ...filter }: RunFilter = {}): Promise<Run[]> {
    return this.#client.list("ListRuns", "runs", { ...filter, states: [state].flat() }, limit);
  }

  /** Resolves once the run has finished, even if the runtime restarts. `timeout` is in seconds. */
  async wait<Result = unknown>(id: string, { timeout = Infinity } = {}): Promise<Run<Result>> {
    if (!(timeout >= 0)) throw new InvalidInput("timeout: expected a number of seconds");
    const request = { id, waiter: currentSteps()?.runId };
    return this.#client.query("WaitRun", request, Date.now() + 1000 * timeout);
  }

  /** With an id, yields that run now and at each change until it finishes. Without, every change to any run. */
  watch(id?: string): AsyncGenerator<Run> {
    const isLast = (run: Run): boolean => id !== undefined && !UNFINISHED.includes(run.state);
    return this.#client.watch("WatchRuns", { id }, isLast);
  }

  cancel(id: string): Promise<Run> {
    return this.#client.call("CancelRun", { id });
  }

  async cancelGroup(group: string): Promise<number> {
    return (await this.#client.call<{ cancelled: number }>("CancelRuns", { group })).cancelled;
  }

  async cancelAll(): Promise<number> {
    const request = { all: true };
    return (await this.#client.call<{ cancelled: number }>("CancelRuns", request)).cancelled;
  }

  /** With `arguments`, it gives new arguments to any run that is not running. */
  async retry(id: string, options: { arguments?: object } = {}): Promise<Run> {
    checkNames(options, "arguments");
    const argumentsJson = options.arguments === undefined ? undefined : toJson(options.arguments, "arguments");
    return this.#client.call("RetryRun", { id, argumentsJson });
  }

  /** Pauses the run and its children, even across a quit. A running one stops before its next step. */
  pause(id: string): Promise<Run> {
    return this.#client.call("PauseRun", { id });
  }

  resume(id: string): Promise<Run> {
    return this.#client.call("ResumeRun", { id });
  }

  /** Sends a message to the run's `receive`. It is on disk when this resolves. */
  async send(id: string, name: string, value: unknown = null): Promise<Run> {
    return this.#client.call("SendMessage", { id, name, valueJson: toJson(value, "value") });
  }

  /** Leaves a text for the run's `corrections` and `waitForCorrection`. */
  async correct(id: string, text: string): Promise<"queued" | "finished" | "not_found"> {
    return (await this.#client.call<{ status: "queued" }>("CorrectRun", { id, text })).status;
  }

  log(id: string, { offset = 0, limit = 100 } = {}): Promise<LogEntry[]> {
    return this.#client.list("ReadRunLog", "entries", { id, offset }, limit);
  }

  /** In the order that they were stored. */
  steps(id: string, { offset = 0, limit = 100 } = {}): Promise<Step[]> {
    return this.#client.list("ListRunSteps", "steps", { id, offset }, limit);
  }

  async section(id: string, name: string): Promise<string> {
    return (await this.#client.query<{ text: string }>("ReadRunSection", { id, name })).text;
  }
}
