/** `launch` and the `Runtime` that it returns, on which an app registers its tasks. */

import { Conditions } from "./conditions.js";
import { ChannelFull, InvalidInput } from "./errors.js";
import { cadenceMessage, toJson, durationText, retryMessage } from "./messages.js";
import { checkNames } from "./option_checks.js";
import { ReconnectingClient } from "./reconnecting_client.js";
import { Runs } from "./runs.js";
import { Schedules } from "./schedules.js";
import { createTask } from "./tasks.js";
import type * as types from "./types.js";

type TaskFunction<Args, Result> = (run: types.RunContext, args: Args) => Result | Promise<Result>;
type EventHandler<Event> = (events: Event[], batch: { signal: AbortSignal }) => unknown;

export interface EventTask<Event> {
  readonly name: string;
  /** Queues an event. It rejects with `ChannelFull` if the task's queue is full. */
  trySend(event: Event): Promise<void>;
}

const TASK_OPTIONS =
  "schedule catchUp retry timeout idleTimeout concurrency lane waitOnBattery needs rateLimit errors version upgrade";
const EVENT_OPTIONS = "capacity debounce maxWait timeout onOverflow onShutdown retry";

/** Start the workspace's runtime, or attach to the one that is serving it. */
export async function launch(options: types.LaunchOptions): Promise<Runtime> {
  checkArguments(options, "workspace command notes concurrency onLog background");
  if (typeof options.workspace !== "string") throw new InvalidInput("workspace: expected a path");
  const background = options.background ?? process.env.QUIETWORK_BACKGROUND === "1";
  if (typeof background !== "boolean") throw new InvalidInput("background: expected true or false");
  const client = new ReconnectingClient({ ...options, background });
  await client.open();
  const runtime = new Runtime(client);
  client.onTermination = () => runtime.close();
  return runtime;
}

export class Runtime {
  readonly runs: Runs;
  readonly schedules: Schedules;
  readonly conditions: Conditions;
  readonly #client: ReconnectingClient;
  /** For each event task, the promise of its latest `SendEvents` call. */
  readonly #sending = new Map<string, Promise<unknown>>();

  constructor(client: ReconnectingClient) {
    this.#client = client;
    this.runs = new Runs(client);
    this.schedules = new Schedules(client);
    this.conditions = new Conditions(client);
  }

  /** The runtime's process id. It changes when the runtime is relaunched, and is 0 if a background launch started none. */
  get pid(): number {
    return this.#client.pid;
  }

  /** Register a task, which is executed as stored runs. Its arguments and result are JSON. */
  async task<Args extends object = Record<string, unknown>, Result = unknown>(
    name: string,
    ...rest: [fn: TaskFunction<Args, Result>] | [options: types.TaskOptions, fn: TaskFunction<Args, Result>]
  ): Promise<types.Task<Args, Result>> {
    const [options, fn] = rest.length === 1 ? [{} as types.TaskOptions, rest[0]] : rest;
    checkArguments(options, TASK_OPTIONS, fn);
    const { schedule, retry, errors = [], version = 1, upgrade } = options;
    if (!Array.isArray(options.needs ?? [])) {
      throw new InvalidInput('needs: expected a list of names, such as ["online"]');
    }
    if (!Array.isArray(errors) || errors.some((kind) => typeof kind !== "function")) {
      throw new InvalidInput("errors: expected a list of classes");
    }
    if (version !== (version | 0)) throw new InvalidInput("version: expected a whole number");
    if (upgrade !== undefined && typeof upgrade !== "function") throw new InvalidInput("upgrade: expected a function");
    const task = {
      ...options,
      upgrades: upgrade !== undefined,
      schedule: schedule && cadenceMessage(schedule),
      retry: retryMessage(retry),
      idleTimeout: durationText(options.idleTimeout),
      waitOnBattery: durationText(options.waitOnBattery),
    };
    await this.#client.offer({
      message: { name, timeout: durationText(options.timeout), task },
      fn: (run, { argumentsJson, upgradeFrom }) => {
        const args = JSON.parse(argumentsJson) as Record<string, unknown>;
        return upgradeFrom === undefined ? fn(run, args as Args) : upgrade?.(upgradeFrom, args);
      },
      retryOn: retry?.on,
      errors,
    });
    return createTask(name, this.runs) as unknown as types.Task<Args, Result>;
  }

  /** Register an event task, whose function receives batches of events. */
  async onEvents<Event = unknown>(
    name: string,
    ...rest: [fn: EventHandler<Event>] | [options: types.EventOptions, fn: EventHandler<Event>]
  ): Promise<EventTask<Event>> {
    const [options, fn] = rest.length === 1 ? [{} as types.EventOptions, rest[0]] : rest;
    checkArguments(options, EVENT_OPTIONS, fn);
    const { capacity, debounce, maxWait, timeout, onOverflow, onShutdown, retry } = options;
    const events = { capacity, debounce: durationText(debounce), maxWait: durationText(maxWait), onShutdown };
    await this.#client.offer({
      message: { name, timeout: durationText(timeout), events: { ...events, retry: retryMessage(retry) } },
      fn: async ({ signal }, call) => {
        if (call.overflowed) await onOverflow?.();
        else await fn(JSON.parse(call.eventsJson) as Event[], { signal });
      },
      flushes: onShutdown !== "drop",
      retryOn: retry?.on,
    });
    const trySend = async (event: Event): Promise<void> => {
      const request = { task: name, eventsJson: [toJson(event, "event")] };
      // Calls may overtake each other, so each waits for the one before it.
      const last = this.#sending.get(name) ?? Promise.resolve();
      const sent = last.then(() => this.call<{ dropped: number }>("SendEvents", request));
      this.#sending.set(name, sent.catch(() => {}));
      if ((await sent).dropped) throw new ChannelFull(`"${name}" has no room for more events`);
    };
    return { name, trySend };
  }

  /**
   * Executes what is due, and resolves when nothing more can start. It is for a launch by `Background`.
   * If the app opens meanwhile, this runtime closes, and the process exits if a task function goes on.
   */
  async runUntilIdle(): Promise<types.IdleOutcome> {
    await Promise.all(this.#sending.values());
    return this.#client.runUntilIdle();
  }

  health(): Promise<types.Health> {
    return this.#client.query("GetHealth");
  }

  /** Yields the current health, and the new health after each change, until `close`. */
  watchHealth(): AsyncGenerator<types.Health> {
    return this.#client.watch("WatchHealth", {}, () => false);
  }

  why(task: string, { limit = 10 } = {}): Promise<types.Explanation> {
    return this.#client.query("Why", { task, limit });
  }

  /** Pauses everything, or one task and its runs' children. A running run stops before its next step. */
  pause(options: { task?: string } = {}): Promise<void> {
    return this.#setPaused(true, options);
  }

  resume(options: { task?: string } = {}): Promise<void> {
    return this.#setPaused(false, options);
  }

  async #setPaused(paused: boolean, options: { task?: string }): Promise<void> {
    if (typeof options !== "object") throw new InvalidInput('options: expected an object, such as { task: "import" }');
    checkNames(options, "task");
    await this.call("SetPaused", { paused, task: options.task });
  }

  /** Make any other non-streaming call of the Control service, such as `ListCandidates`. */
  call<Reply = unknown>(method: string, request: object = {}): Promise<Reply> {
    return this.#client.call(method, request);
  }

  /**
   * Aborts the running task functions, whose runs are queued again. Event tasks that flush get their
   * last batch. The runtime is stopped if it was launched here.
   */
  close(): Promise<void> {
    return this.#client.close(Promise.all(this.#sending.values()));
  }
}

function checkArguments(options: object, known: string, ...functions: unknown[]): void {
  checkNames(options, known);
  if (functions.some((fn) => typeof fn !== "function")) {
    throw new InvalidInput("task function: expected a function");
  }
}
