/** Text such as "90s" or "1h30m", or seconds. A limit can also be "never". */
export type Duration = string | number;

export type Cadence =
  | { every: Duration; initialDelay?: Duration; jitterPercent?: number }
  | { cron: string; zone?: string }
  | { once: Date };

export interface LaunchOptions {
  /** A folder that exists. Its state is kept outside it. */
  workspace: string;
  /** The program and its first arguments. Default: ["quietwork"]. */
  command?: readonly string[];
  /** With false, there is no index, watcher, agent or download. */
  notes?: boolean;
  /** Runs at once. Default: 3. */
  concurrency?: number;
  /** Hears each line that the runtime logs, as JSON text. */
  onLog?: (line: string) => void;
}

export interface TaskOptions {
  schedule?: Cadence;
  catchUp?: boolean;
  retry?: { attempts?: number; delays?: readonly Duration[]; on?: (error: unknown) => boolean };
  timeout?: Duration;
  idleTimeout?: Duration;
  concurrency?: number;
  lane?: string;
  waitOnBattery?: Duration;
}

export interface EventOptions {
  capacity?: number;
  debounce?: Duration;
  maxWait?: Duration;
  timeout?: Duration;
  /** Called before the first batch after events were refused. Rescan there. */
  onOverflow?: () => unknown;
}

export interface SubmitOptions {
  id?: string;
  title?: string;
  priority?: number;
  delay?: Duration;
  dedupeKey?: string;
  group?: string;
  parent?: string;
  labels?: Record<string, string>;
  settings?: Record<string, unknown>;
}

/** What a body is handed. */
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
  /** Aborted by a cancel, a timeout, or the loss of the runtime. */
  readonly signal: AbortSignal;
  log(text: string): void;
  progress(done: number, total?: number, message?: string): void;
  section(name: string, text: string): void;
  /** Ends the run as skipped, by throwing. */
  skip(cause?: string): never;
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
  warning: string;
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
  progress?: Progress;
}

export interface Health {
  healthy: boolean;
  paused: boolean;
  taskCount: number;
  activeCount: number;
  errorCount: number;
  tasks: TaskHealth[];
  warnings: { code: string; message: string; nextStep: string }[];
  /** With notes: it changes when pages, findings, candidates or questions may have. */
  revision: number;
}

export interface Explanation {
  task: string;
  summary: string;
  slots: { at: Date; outcome: string; text: string; missed: number; runId: string }[];
  nextSlot?: Date;
}
