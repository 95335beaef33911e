/** Control's messages as plain values, and back. */

import { InvalidInput } from "./errors.js";
import type { Cadence, Duration, SubmitOptions } from "./types.js";

/** Past the runtime's limit on a result, and within gRPC's on a message. */
export const MOST_CHARACTERS = 1_000_001;

const SUBMIT_OPTIONS = "id title priority delay dedupeKey onDuplicate group parent labels settings";
/** Maps whose keys are the user's. */
const VERBATIM = ["labels", "conditions"];

const INSTANTS: Record<string, string> = {
  created: "createdAt",
  due: "dueAt",
  started: "startedAt",
  ended: "endedAt",
};

/** Fields that end in Json are parsed, and instants become dates. */
export function plain(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(plain);
  if (typeof value !== "object" || value === null) return value;
  const fields: Record<string, unknown> = {};
  for (const [key, item] of Object.entries(value) as [string, unknown][]) {
    if (item === null || item === undefined) continue;
    if (key.endsWith("Json")) {
      fields[key.slice(0, -4)] = JSON.parse((item as string) || "null");
    } else if (key.endsWith("Ms") && key !== "runtimeMs") {
      const name = key.slice(0, -2);
      fields[INSTANTS[name] ?? name] = Array.isArray(item)
        ? item.map((ms: number) => new Date(ms))
        : new Date(item as number);
    } else {
      fields[key] = VERBATIM.includes(key) ? item : plain(item);
    }
  }
  return fields;
}

export function json(value: unknown, field: string): string {
  try {
    return JSON.stringify(value) ?? "null";
  } catch (error) {
    throw new InvalidInput(`${field}: not JSON: ${(error as Error).message}`);
  }
}

export function span(duration: Duration | undefined): string | undefined {
  return typeof duration === "number" ? `${duration}s` : duration;
}

/** protobuf would drop a misspelled option without a word. */
export function checkNames(options: object, known: string): void {
  const names = known.split(" ");
  for (const name of Object.keys(options).filter((key) => !names.includes(key))) {
    throw new InvalidInput(`no option "${name}". Choose from: ${names.join(", ")}.`);
  }
}

export function checkSubmitOptions(options: SubmitOptions): SubmitOptions {
  checkNames(options, SUBMIT_OPTIONS);
  if (typeof (options.labels ?? {}) !== "object") throw new InvalidInput("labels: expected an object");
  return options;
}

export function submitMessage(task: string, args: object, options: SubmitOptions): object {
  return {
    ...checkSubmitOptions(options),
    task,
    argumentsJson: json(args, "arguments"),
    settingsJson: json(options.settings ?? {}, "settings"),
    delay: span(options.delay),
  };
}

function instant(date: Date | undefined, field: string): number | undefined {
  if (date === undefined) return undefined;
  if (Number.isNaN(Number(date))) throw new InvalidInput(`${field}: expected a Date`);
  return Number(date);
}

export function cadenceMessage(cadence: Cadence): object {
  const keys = typeof cadence === "object" ? cadence : {};
  const { start, end } = keys as { start?: Date; end?: Date };
  const bounds = { startMs: instant(start, "start"), endMs: instant(end, "end") };
  if ("once" in keys) return { onceMs: instant(keys.once as Date, "once"), ...bounds };
  if ("cron" in keys) return { ...keys, ...bounds };
  if (!("every" in keys)) {
    throw new InvalidInput('cadence: expected { every: "1h" }, { cron: "0 9 * * *" } or { once }');
  }
  const { every, initialDelay, jitterPercent } = keys as Extract<Cadence, { every: Duration }>;
  return { every: span(every), initialDelay: span(initialDelay), jitterPercent, ...bounds };
}
