/** Converting between the Control service's messages and the package's plain values. */

import { InvalidInput } from "./errors.js";
import { checkNames, checkSubmitOptions } from "./option_checks.js";
import type { Cadence, Duration, MessageType, RetryOptions, SubmitOptions } from "./types.js";

/** One more than the runtime's limit on a result, and well within gRPC's limit on a message. */
export const MAX_CHARACTERS = 1_000_001;

/** Map fields. Their keys are the user's, so they must not be renamed like field names. */
const MAP_FIELDS = ["labels", "conditions"];

const TIME_FIELD_NAMES: Record<string, string> = {
  created: "createdAt",
  due: "dueAt",
  started: "startedAt",
  ended: "endedAt",
};

/** Parses the fields that end in Json, and turns the times that end in Ms into dates. */
export function fromMessage(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(fromMessage);
  if (typeof value !== "object" || value === null) return value;
  const fields: Record<string, unknown> = {};
  for (const [key, item] of Object.entries(value) as [string, unknown][]) {
    if (item === null || item === undefined) continue;
    if (key.endsWith("Json")) {
      fields[key.slice(0, -4)] = JSON.parse((item as string) || "null");
    } else if (key.endsWith("Ms") && key !== "runtimeMs") {
      const name = key.slice(0, -2);
      fields[TIME_FIELD_NAMES[name] ?? name] = Array.isArray(item)
        ? item.map((ms: number) => new Date(ms))
        : new Date(item as number);
    } else {
      fields[key] = MAP_FIELDS.includes(key) ? item : fromMessage(item);
    }
  }
  return fields;
}

export function toJson(value: unknown, field: string): string {
  try {
    return JSON.stringify(value) ?? "null";
  } catch (error) {
    throw new InvalidInput(`${field}: not JSON: ${(error as Error).message}`);
  }
}

export function durationText(duration: Duration | undefined): string | undefined {
  return typeof duration === "number" ? `${duration}s` : duration;
}

/** `Infinity` is no limit. */
export function limitText(limit: Duration | undefined): string | undefined {
  return limit === Infinity ? undefined : durationText(limit);
}

export function retryMessage(retry?: RetryOptions): object | undefined {
  checkNames(retry ?? {}, "attempts delays on");
  return retry && { attempts: retry.attempts, delays: retry.delays?.map(durationText) };
}

/** The JSON Schema for the `type` of `run.receive`. An empty text allows any value. */
export function schemaText(type?: MessageType): string {
  if (type === undefined) return "";
  if (([Boolean, Number, String, Array, Object] as unknown[]).includes(type)) {
    return JSON.stringify({ type: (type as { name: string }).name.toLowerCase() });
  }
  if (typeof type !== "object" || type === null || Object.getPrototypeOf(type) !== Object.prototype) {
    throw new InvalidInput("type: expected Boolean, Number, String, Array, Object or a JSON Schema");
  }
  if ("timeout" in type || "signal" in type) {
    throw new InvalidInput("type: the options go third, as in receive(name, undefined, { timeout })");
  }
  const text = toJson(type, "type");
  if (text.length >= MAX_CHARACTERS) throw new InvalidInput("type: past the limit of 1 MB");
  return text;
}

export function submitMessage(task: string, args: object, options: SubmitOptions): object {
  return {
    ...checkSubmitOptions(options),
    task,
    argumentsJson: toJson(args, "arguments"),
    settingsJson: toJson(options.settings ?? {}, "settings"),
    delay: durationText(options.delay),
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
  return { every: durationText(every), initialDelay: durationText(initialDelay), jitterPercent, ...bounds };
}
