/**
 * Identifying a step, so that a replay can find its stored result. The digest is a hash of the
 * arguments, and is the same in every process. The variant identifies, within this process, what
 * cannot be hashed: the function, and arguments such as a database client.
 */

import { createHash } from "node:crypto";
import { NonRetryable } from "./internal_errors.js";

const serials = new WeakMap<object, number>();
let lastSerial = 0;

export function identifyStep(args: unknown, work?: object): { digest: string; variant: string } {
  const opaque = work ? [work] : [];
  try {
    const digest = hashed(canonical(args, opaque));
    return { digest, variant: opaque.map(serialOf).join() };
  } catch (error) {
    if (!(error instanceof RangeError)) throw error;
    throw new NonRetryable("an argument contains itself, or is nested too deeply");
  }
}

function hashed(data: string | NodeJS.ArrayBufferView): string {
  return createHash("sha256").update(data).digest("hex").slice(0, 32);
}

function serialOf(value: object): number {
  if (!serials.has(value)) serials.set(value, ++lastSerial);
  return serials.get(value) as number;
}

/** Text that is the same for equal values. Stored keys depend on it, so it must not change. */
function canonical(value: unknown, opaque: object[]): string {
  if (typeof value === "string") return JSON.stringify(value);
  if (typeof value === "bigint") return `${value}n`;
  if (value === null || (typeof value !== "object" && typeof value !== "function")) {
    return String(value);
  }
  const each = (items: Iterable<unknown>): string[] => [...items].map((item) => canonical(item, opaque));
  if (Array.isArray(value)) return `[${each(value).join()}]`;
  if (value instanceof Set) return `set(${each(value).sort().join()})`;
  if (value instanceof Map) return `map(${each(value).sort().join()})`;
  if (value instanceof RegExp) return String(value);
  if (value instanceof ArrayBuffer) return `bytes(${hashed(new Uint8Array(value))})`;
  if (ArrayBuffer.isView(value)) return `bytes(${hashed(value as NodeJS.ArrayBufferView)})`;
  const prototype = Object.getPrototypeOf(value) as object | null;
  if (prototype === null || prototype === Object.prototype) {
    return `{${each(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))).join()}}`;
  }
  // Class names are left out, since a bundler may change them.
  const { toJSON } = value as { toJSON?: () => unknown };
  if (typeof toJSON === "function") return `json(${canonical(toJSON.call(value), opaque)})`;
  opaque.push(value);
  return `<${typeof value}>`;
}
