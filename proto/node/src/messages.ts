/** Control's messages as plain values, and back. */

import { InvalidInput } from "./errors.js";
import type { Cadence, Duration } from "./types.js";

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
      fields[key] = key === "labels" ? item : plain(item); // A label's name is the user's.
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

export function cadenceMessage(cadence: Cadence): object {
  const keys = typeof cadence === "object" ? cadence : {};
  if ("once" in keys) return { onceMs: Number(keys.once) };
  if ("cron" in keys) return keys;
  if (!("every" in keys)) {
    throw new InvalidInput('cadence: expected { every: "1h" }, { cron: "0 9 * * *" } or { once }');
  }
  const { every, initialDelay, jitterPercent } = keys as Extract<Cadence, { every: Duration }>;
  return { every: span(every), initialDelay: span(initialDelay), jitterPercent };
}
