/** What a step threw, as JSON from which the same class is thrown again. */

import * as errors from "./errors.js";
import type { ErrorClass } from "./types.js";

const LONGEST_TEXT = 100_000;
const LARGEST_FAILURE = 300_000;
const DEEPEST = 10;

/** A value that cannot be stored, or a call that could not be replayed. No retry helps. */
export class Unfit extends errors.InvalidInput {
  override name = "InvalidInput";
}

export class Skipped extends Error {}

/** Its message is the name of the class. */
export class NotListed extends Error {}

const BUILT_IN: Record<string, ErrorClass> = {
  ...{ Error, TypeError, RangeError, SyntaxError, ReferenceError, EvalError, URIError },
  ...{ AggregateError, DOMException, Unfit, Skipped, ...errors },
};

interface StoredError {
  builtIn?: string;
  listed?: string;
  name: string;
  message: string;
  stack?: string;
  fields: Record<string, Stored>;
}

type Stored =
  | { error: StoredError }
  | { list: Stored[] }
  | { fields: Record<string, Stored> }
  | { date: number }
  | { value?: unknown };

export function failureText(thrown: unknown): string {
  for (let depth = DEEPEST; ; depth = Math.floor(depth / 2)) {
    const text = JSON.stringify(stored(thrown, depth, new Set()));
    if (text.length <= LARGEST_FAILURE || depth === 0) return text;
  }
}

/** Throws `NotListed` unless its class is built in or listed. */
export function failureFrom(text: string, listed: readonly ErrorClass[]): unknown {
  const restored = (data: Stored, isOutermost = false): unknown => {
    if ("list" in data) return data.list.map((item) => restored(item, isOutermost));
    if ("date" in data) return new Date(data.date);
    if ("fields" in data) return mapped(data.fields, (item: Stored) => restored(item));
    if (!("error" in data)) return data.value;
    const { builtIn, name, message, stack, fields } = data.error;
    const kind = builtIn ? BUILT_IN[builtIn] : listed.find((it) => it.name === data.error.listed);
    if (!kind && isOutermost) throw new NotListed(data.error.listed);
    const error = kind === DOMException ? new DOMException(message, name) : new Error(message);
    Object.setPrototypeOf(error, (kind ?? Error).prototype as object); // Its constructor may take anything.
    const own = { ...(error.name !== name && { name }), stack, ...mapped(fields, (item: Stored) => restored(item)) };
    for (const [key, value] of Object.entries(own)) {
      const enumerable = !["stack", "cause", "errors"].includes(key);
      Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
    }
    return error;
  };
  return restored(JSON.parse(text) as Stored, true);
}

function stored(value: unknown, depth: number, seen: Set<unknown>): Stored {
  if (typeof value === "string") return { value: value.slice(0, LONGEST_TEXT) };
  if (value === null || typeof value === "number" || typeof value === "boolean") return { value };
  if (typeof value !== "object" || depth < 0 || seen.has(value)) return {};
  const inner = (item: unknown): Stored => stored(item, depth - 1, new Set(seen).add(value));
  const fieldsOf = (source: object) => (depth > 0 ? mapped(source, inner) : {});
  if (value instanceof Date) return { date: value.getTime() };
  if (Array.isArray(value)) return { list: depth > 0 ? value.map(inner) : [] };
  if (value instanceof Error) {
    const { cause, errors: members } = value as AggregateError;
    const fields = fieldsOf({ ...value, ...(cause !== undefined && { cause }), ...(members && { errors: members }) });
    const [message, stack] = [String(value.message).slice(0, LONGEST_TEXT), value.stack?.slice(0, 4000)];
    return { error: { ...classOf(value), name: value.name, message, stack, fields } };
  }
  if ([null, Object.prototype].includes(Object.getPrototypeOf(value) as object | null)) {
    return { fields: fieldsOf(value) };
  }
  // Of something like a `Response`, only numbers such as `status`. Its text might be a secret.
  const numbers: Record<string, Stored> = {};
  for (const key of ArrayBuffer.isView(value) ? [] : keysOf(value)) {
    try {
      const item = (value as Record<string, unknown>)[key];
      if (typeof item === "number" || typeof item === "boolean") numbers[key] = { value: item };
    } catch {
      continue; // A getter may throw.
    }
  }
  return { fields: numbers };
}

function classOf(error: Error): { builtIn: string } | { listed: string } {
  const kind = error.constructor;
  const builtIn = Object.keys(BUILT_IN).find((name) => BUILT_IN[name] === kind);
  if (builtIn) return { builtIn };
  // Node does not export the classes of its own errors.
  const isNodes = /^(ERR_|ABORT_ERR|UND_ERR)/.test(String((error as { code?: unknown }).code));
  return isNodes && /node:/.test(error.stack?.split("\n    at ")[1] ?? "") ? { builtIn: "Error" } : { listed: kind.name };
}

function keysOf(value: object): string[] {
  const keys = [];
  for (const key in value) keys.push(key); // Also a prototype's getters.
  return keys;
}

function mapped<Item, To>(source: object, convert: (item: Item) => To): Record<string, To> {
  return Object.fromEntries(Object.entries(source).map(([key, item]) => [key, convert(item as Item)]));
}
