/** The public types: options, and the records that the runtime returns. */

/** Text such as "90s" or "1h30m", or seconds. A limit can also be "never". */
export type Duration = string | number;

export type Cadence =
  | { every: Duration; initialDelay?: Duration; jitterPercent?: number; start?: Date; end?: Date }
  | { cron: string; zone?: string; start?: Date; end?: Date }
  | { once: Date };

/** A result as it comes back from JSON: a Date becomes text, and `undefined` becomes null. */
export type Stored<T> = T extends void ? null : Parsed<T>;
type Parsed<T> = T extends { toJSON(): infer Json }
  ? Json
  : T extends object
    ? { [Key in keyof T]: Parsed<T[Key]> }
    : T;

/** Arguments may be left out if none is required. */
type Given<Args> = Partial<Args> extends Args ? [args?: Args] : [args: Args];

export interface LaunchOptions {
  /** A folder that exists. Its state is kept outside it. */
  workspace: string;
  /** The program and its first arguments. Default: the platform package's server if `notes` is false, or else ["quietwork"]. */
  command?: readonly string[];
  /** With false, there is no index, watcher, agent or download. */
  notes?: boolean;
  /** How many runs execute at once. By default 3, plus those of tasks with a higher `concurrency`. */
  concurrency?: number;
  /** Called with each line that the runtime logs, as JSON text. */
  onLog?: (line: string) => void;
  /** Whether the app is closed, and this process only does what is due. Default: whether `Background` launched it. */
  background?: boolean;
}

/** Why `runUntilIdle` ended. With "no_store" and "app_open", it executed nothing. */
export type IdleOutcome = "idle" | "no_store" | "app_open" | "handed_over";

export interface BackgroundOptions {
  /** Minutes that divide an hour, or hours that divide a day. Default: "15m". */
  every?: Duration;
  /** The `quietwork` program and its first arguments, if `launch` is given a `command`. */
  server?: readonly string[];
  /** For a command that is Electron's program: run it as plain Node, with no window or display. */
  runAsNode?: boolean;
}

export interface BackgroundStatus {
  enabled: boolean;
  scheduler?: "systemd" | "cron" | "launchd" | "Task Scheduler";
  /** What is registered. It differs from today's command if the app has moved since `enable`. */
  command: string[];
  /** Whether the registered program and its working directory are there. */
  commandExists: boolean;
  /** The registered interval, such as "15m". */
  every: string;
  lastRun?: Date;
  /** The file that has what the last launch printed. Windows keeps none. */
  output?: string;
}

export interface RetryOptions {
  attempts?: number;
  delays?: readonly Duration[];
  on?: (error: unknown) => boolean;
}

export type ErrorClass = abstract new (...args: never[]) => object;

export interface TaskOptions {
  schedule?: Cadence;
  catchUp?: boolean;
  retry?: RetryOptions;
  timeout?: Duration;
  idleTimeout?: Duration;
  concurrency?: number;
  lane?: string;
  waitOnBattery?: Duration;
  /** A run starts only while all of these conditions hold. */
  needs?: readonly string[];
  /** Such as "10/1m": at most 10 starts in any one minute. */
  rateLimit?: string;
  /** The error classes of your own that the task's steps throw, so that a resumed run can throw them again. */
  errors?: readonly ErrorClass[];
  /** Recorded on each run. Raise it when the arguments change. Default: 1. */
  version?: number;
  /** Returns the arguments of a run of an older `version` in today's form. */
  upgrade?: (version: number, args: Record<string, unknown>) => object | Promise<object>;
}

export interface StepOptions {
  retry?: RetryOptions;
  /** The limit on each try. Inside the step, `run.signal` is aborted when it is reached. */
  timeout?: Duration;
}

/** A JSON Schema, draft 7. */
export type JsonSchema = Record<string, unknown>;

export type MessageType =
  | BooleanConstructor
  | NumberConstructor
  | StringConstructor
  | ArrayConstructor
  | ObjectConstructor
  | JsonSchema;

export interface ReceiveOptions {
  /** Wall time. After it, the promise rejects with `MessageTimeout`. */
  timeout?: Duration;
  /** Aborting it ends the wait, and leaves the message for a later `receive`. */
  signal?: AbortSignal;
}

export interface EventOptions {
  capacity?: number;
  debounce?: Duration;
  maxWait?: Duration;
  timeout?: Duration;
  /** Called after events were refused, or lost to a failure or a crash. Rescan there. */
  onOverflow?: () => unknown;
  /** With "flush", what is queued is delivered before `close` resolves. That is the default. */
  onShutdown?: "drop" | "flush";
  /** Retries of a failed batch; by default, of transient failures. After that its events are delivered singly. */
  retry?: RetryOptions;
}

export interface SubmitOptions {
  id?: string;
  title?: string;
  priority?: number;
  delay?: Duration;
  dedupeKey?: string;
  /** With "replace", a queued run takes these arguments, and a running one is followed by one more. */
  onDuplicate?: "keep" | "replace";
  group?: string;
  parent?: string;
  labels?: Record<string, string>;
  settings?: Record<string, unknown>;
}

export interface Task<Args, Result> {
  readonly name: string;
  /** The same task, whose runs get these options. */
  using(options: SubmitOptions): Task<Args, Result>;
  /** The run is on disk when this resolves. */
  enqueue(...args: Given<Args>): Promise<Handle<Stored<Result>>>;
  submit(args?: Args, options?: SubmitOptions): Promise<Run<Result>>;
}

/** A run that was enqueued or spawned. Its `id` works with every method of `runtime.runs`. */
export interface Handle<Result> {
  readonly id: string;
  /** It rejects with `RunFailed` unless the run completes. `timeout` is in seconds. */
  result(options?: { timeout?: number }): Promise<Result>;
}

/** A task function's first argument. */
export interface RunContext {
  readonly id: string;
  readonly task: string;
  readonly attempt: number;
  readonly reason: Run["reason"];
  readonly group?: string;
  readonly schedule?: string;
  readonly slot?: Date;
  readonly missed: number;
  readonly settings: Record<string, unknown>;
  /** Aborted by a cancel, a timeout, a wait that ends the attempt, or the loss of the runtime. */
  readonly signal: AbortSignal;
  log(text: string): void;
  progress(done: number, total?: number, message?: string): void;
  section(name: string, text: string): void;
  /** Ends the run as skipped, by throwing. */
  skip(cause?: string): never;
  /**
   * Calls the function and stores its result. A later attempt gets that back instead. The step is
   * identified by its name and `args`, so in a loop pass the item: `run.step("upload", upload, file)`.
   */
  step<Args extends unknown[], Result>(
    name: string,
    work: (...args: Args) => Result,
    ...args: Args
  ): Promise<Stored<Awaited<Result>>>;
  /** Submits a child run. A later attempt gets the same child. It is cancelled with this run. */
  spawn<Args extends object, Result>(
    task: Task<Args, Result>,
    ...args: Given<NoInfer<Args>>
  ): Promise<Handle<Stored<Result>>>;
  /**
   * Waits for this much wall time, even if the app quits meanwhile. The promise rejects to end the
   * attempt. After the delay the task function is called again, and the promise resolves.
   */
  defer(duration: Duration): Promise<void>;
  /** Gives a step its own retries and time limit: `run.using({ timeout: "30s" }).step(…)`. */
  using(options: StepOptions): Pick<RunContext, "step">;
  /** Waits for a message from `runs.send`, even if the app quits meanwhile, and stores it as a step. */
  receive(name: string, type: BooleanConstructor, options?: ReceiveOptions): Promise<boolean>;
  receive(name: string, type: NumberConstructor, options?: ReceiveOptions): Promise<number>;
  receive(name: string, type: StringConstructor, options?: ReceiveOptions): Promise<string>;
  receive<Item = unknown>(name: string, type: ArrayConstructor, options?: ReceiveOptions): Promise<Item[]>;
  receive<Value = Record<string, unknown>>(name: string, type: ObjectConstructor, options?: ReceiveOptions): Promise<Value>;
  receive<Value = unknown>(name: string, type?: JsonSchema, options?: ReceiveOptions): Promise<Value>;
  /** The corrections that neither this attempt nor a stored step has seen, oldest first. */
  corrections(): Promise<string[]>;
  /** The next correction, or null after `timeout`. Meanwhile the run does not count toward `concurrency`. */
  waitForCorrection(timeout?: Duration): Promise<string | null>;
}

export interface Progress {
  done: number;
  total?: number;
  message: string;
}

export type State =
  | "queued"
  | "running"
  | "waiting"
  | "completed"
  | "failed"
  | "timed_out"
  | "cancelled"
  | "skipped";

export interface Run<Result = unknown> {
  id: string;
  task: string;
  title: string;
  state: State;
  reason: "submitted" | "scheduled" | "catch_up" | "manual";
  cause?: string;
  attempts: number;
  crashes: number;
  priority: number;
  arguments: Record<string, unknown>;
  result: Result | null;
  error?: string;
  failures: { attempt: number; at: Date; error: string }[];
  group?: string;
  parent?: string;
  dedupeKey?: string;
  labels: Record<string, string>;
  schedule?: string;
  slot?: Date;
  missed: number;
  createdAt: Date;
  dueAt?: Date;
  startedAt?: Date;
  endedAt?: Date;
  runtimeMs: number;
  progress?: Progress;
  sections: string[];
  archived: boolean;
  duplicate: boolean;
  /** How many steps are stored. Each child, `defer` and received message also counts as one. */
  steps: number;
  children: number;
  /** The id of a run that its task function is waiting for. */
  awaiting?: string;
  /** Text to show: what it waits for. Empty if it waits only for its turn in the queue. */
  waitsFor: string;
  /** A run that is paused while running stays `running` until its next step. */
  paused: boolean;
  /** The version of its task that its arguments are for. */
  version: number;
  /** The names of the messages that it is waiting for. */
  awaitingMessages: string[];
  awaitingCorrection: boolean;
  sentMessages: number;
  /** How many of those no `receive` has taken. */
  unreadMessages: number;
  /** Whether some or all of it was executed while the app was closed. */
  ranInBackground: boolean;
}

export interface Step {
  offset: number;
  at: Date;
  kind: "step" | "child" | "defer" | "receive";
  /** For a child, the name of the child's task. */
  name: string;
  /** For a child, the child's run id. */
  result: unknown;
}

export interface RunFilter {
  state?: State | readonly State[];
  task?: string;
  group?: string;
  parent?: string;
  schedule?: string;
  labels?: Record<string, string>;
  includeArchived?: boolean;
  /** Default: 100. */
  limit?: number;
}

export interface LogEntry {
  offset: number;
  at: Date;
  text: string;
}

export interface ScheduleOptions {
  title?: string;
  catchUp?: boolean;
  maxRuns?: number;
}

export interface Schedule {
  id: string;
  task: string;
  title: string;
  cadence: Cadence;
  description: string;
  nextSlots: Date[];
  lastSlot?: Date;
  arguments: Record<string, unknown>;
  catchUp: boolean;
  maxRuns?: number;
  runCount: number;
  paused: boolean;
  declared: boolean;
  registered: boolean;
  createdAt: Date;
}

export interface TaskHealth {
  name: string;
  kind: "event" | "scheduled" | "on_demand" | "category";
  status: "idle" | "running" | "queued" | "error";
  error?: string;
  errorCount: number;
  queueDepth: number;
  dropped: number;
  lastRun?: Date;
  nextRun?: Date;
  lastOutcome?: string;
  /** Text to show: the conditions or the rate limit that delay its queued runs. */
  waitsFor?: string;
  /** This task is paused, whether or not the whole runtime is. */
  paused: boolean;
  /** How many of its runs are waiting for a message or an answer. */
  waitingRuns: number;
  pausedRuns: number;
  progress?: Progress;
}

export interface Health {
  healthy: boolean;
  paused: boolean;
  taskCount: number;
  activeCount: number;
  errorCount: number;
  tasks: TaskHealth[];
  /** Every condition that was set, or that a task needs. */
  conditions: Record<string, boolean>;
  warnings: { code: string; message: string; nextStep: string }[];
  /** With notes: it changes when pages, findings, candidates or questions may have changed. */
  revision: number;
}

export interface Explanation {
  task: string;
  summary: string;
  slots: { at: Date; outcome: string; text: string; missed: number; runId: string }[];
  nextSlot?: Date;
}
