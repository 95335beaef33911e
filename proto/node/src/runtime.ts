import { Conditions } from "./conditions.js";
import { Connection } from "./connection.js";
import { ChannelFull, InvalidInput } from "./errors.js";
import { cadenceMessage, checkNames, json, span } from "./messages.js";
import { Runs } from "./runs.js";
import { Schedules } from "./schedules.js";
import { taskFor } from "./tasks.js";
import type * as types from "./types.js";

type Body<Args, Result> = (run: types.RunContext, args: Args) => Result | Promise<Result>;
type Consumer<Event> = (events: Event[], batch: { signal: AbortSignal }) => unknown;

export interface EventTask<Event> {
  readonly name: string;
  /** It rejects with `ChannelFull` if there is no room. */
  trySend(event: Event): Promise<void>;
}

const TASK_OPTIONS =
  "schedule catchUp retry timeout idleTimeout concurrency lane waitOnBattery needs rateLimit errors";
const EVENT_OPTIONS = "capacity debounce maxWait timeout onOverflow onShutdown retry";

/** Start the workspace's runtime, or attach to the one that is serving it. */
export async function launch(options: types.LaunchOptions): Promise<Runtime> {
  check(options, "workspace command notes concurrency onLog");
  if (typeof options.workspace !== "string") throw new InvalidInput("workspace: expected a path");
  const connection = new Connection(options);
  await connection.open();
  const runtime = new Runtime(connection);
  connection.onTermination = () => runtime.close();
  return runtime;
}

export class Runtime {
  readonly runs: Runs;
  readonly schedules: Schedules;
  readonly conditions: Conditions;
  readonly #connection: Connection;
  /** Of each event task, the last event on its way. */
  readonly #sending = new Map<string, Promise<unknown>>();

  constructor(connection: Connection) {
    this.#connection = connection;
    this.runs = new Runs(connection);
    this.schedules = new Schedules(connection);
    this.conditions = new Conditions(connection);
  }

  /** Of the runtime's latest launch. */
  get pid(): number {
    return this.#connection.pid;
  }

  /** Offer a function that is executed as stored runs. Its arguments and result are JSON. */
  async task<Args extends object = Record<string, unknown>, Result = unknown>(
    name: string,
    ...rest: [body: Body<Args, Result>] | [options: types.TaskOptions, body: Body<Args, Result>]
  ): Promise<types.Task<Args, Result>> {
    const [options, body] = rest.length === 1 ? [{} as types.TaskOptions, rest[0]] : rest;
    check(options, TASK_OPTIONS, body);
    const { schedule, retry, errors = [] } = options;
    if (!Array.isArray(options.needs ?? [])) {
      throw new InvalidInput('needs: expected a list of names, such as ["online"]');
    }
    if (!Array.isArray(errors) || errors.some((kind) => typeof kind !== "function")) {
      throw new InvalidInput("errors: expected a list of classes");
    }
    const task = {
      ...options,
      schedule: schedule && cadenceMessage(schedule),
      retry: retryMessage(retry),
      idleTimeout: span(options.idleTimeout),
      waitOnBattery: span(options.waitOnBattery),
    };
    await this.#connection.offer({
      message: { name, timeout: span(options.timeout), task },
      body: (run, call) => body(run, JSON.parse(call.argumentsJson) as Args),
      retryOn: retry?.on,
      errors,
    });
    return taskFor(name, this.runs) as unknown as types.Task<Args, Result>;
  }

  /** Offer a function that takes batches of events. */
  async onEvents<Event = unknown>(
    name: string,
    ...rest: [body: Consumer<Event>] | [options: types.EventOptions, body: Consumer<Event>]
  ): Promise<EventTask<Event>> {
    const [options, body] = rest.length === 1 ? [{} as types.EventOptions, rest[0]] : rest;
    check(options, EVENT_OPTIONS, body);
    const { capacity, debounce, maxWait, timeout, onOverflow, onShutdown, retry } = options;
    const events = { capacity, debounce: span(debounce), maxWait: span(maxWait), onShutdown };
    await this.#connection.offer({
      message: { name, timeout: span(timeout), events: { ...events, retry: retryMessage(retry) } },
      body: async ({ signal }, call) => {
        if (call.overflowed) await onOverflow?.();
        else await body(JSON.parse(call.eventsJson) as Event[], { signal });
      },
      flushes: onShutdown !== "drop",
      retryOn: retry?.on,
    });
    const trySend = async (event: Event): Promise<void> => {
      const request = { task: name, eventsJson: [json(event, "event")] };
      // Calls may overtake each other, so each waits for the one before it.
      const last = this.#sending.get(name) ?? Promise.resolve();
      const sent = last.then(() => this.call<{ dropped: number }>("SendEvents", request));
      this.#sending.set(name, sent.catch(() => {}));
      if ((await sent).dropped) throw new ChannelFull(`"${name}" has no room for more events`);
    };
    return { name, trySend };
  }

  health(): Promise<types.Health> {
    return this.#connection.ask("GetHealth");
  }

  /** Health now, and after each change, until the close. */
  watchHealth(): AsyncGenerator<types.Health> {
    return this.#connection.follow("WatchHealth", {}, () => false);
  }

  why(task: string, { limit = 10 } = {}): Promise<types.Explanation> {
    return this.#connection.ask("Why", { task, limit });
  }

  async pause(): Promise<void> {
    await this.call("SetPaused", { paused: true });
  }

  async resume(): Promise<void> {
    await this.call("SetPaused", { paused: false });
  }

  /** Any other call of Control that has one answer, such as `ListCandidates`. */
  call<Reply = unknown>(method: string, request: object = {}): Promise<Reply> {
    return this.#connection.call(method, request);
  }

  /**
   * Bodies are aborted, and their runs queued again. Event tasks that flush get their last batch.
   * A runtime that was launched here stops.
   */
  close(): Promise<void> {
    return this.#connection.close(Promise.all(this.#sending.values()));
  }
}

function retryMessage(retry?: types.RetryOptions): object | undefined {
  check(retry ?? {}, "attempts delays on");
  return retry && { attempts: retry.attempts, delays: retry.delays?.map(span) };
}

function check(options: object, known: string, ...bodies: unknown[]): void {
  checkNames(options, known);
  if (bodies.some((body) => typeof body !== "function")) {
    throw new InvalidInput("body: expected a function");
  }
}
