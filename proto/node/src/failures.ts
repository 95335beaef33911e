/** What a step threw, as JSON from which the same class is thrown again. */

import { AssertionError } from "node:assert";
import { deserialize, serialize } from "node:v8";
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
  ...{ AggregateError, AssertionError, DOMException, Unfit, Skipped, ...errors },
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
  | { serialized: string }
  | { value?: unknown };

export function failureText(thrown: unknown, listed: readonly ErrorClass[]): string {
  for (let depth = DEEPEST; ; depth = Math.floor(depth / 2)) {
    const text = JSON.stringify(stored(thrown, depth, new Set(), listed));
    if (text.length <= LARGEST_FAILURE || depth === 0) return text;
  }
}

/** Throws `NotListed` unless its class is built in or listed. */
export function failureFrom(text: string, listed: readonly ErrorClass[]): unknown {
  const restored = (data: Stored, isOutermost = false): unknown => {
    if ("list" in data) return data.list.map((item) => restored(item, isOutermost));
    if ("serialized" in data) return deserialize(Buffer.from(data.serialized, "base64")) as unknown;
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

function stored(value: unknown, depth: number, seen: Set<unknown>, listed: readonly ErrorClass[]): Stored {
  if (typeof value === "string") return { value: value.slice(0, LONGEST_TEXT) };
  if (value === null || Number.isFinite(value) || typeof value === "boolean") return { value };
  const isBuiltIn = [Date, Set, Map, RegExp, Uint8Array].some((kind) => value instanceof kind);
  if (isBuiltIn || typeof value === "number" || typeof value === "bigint") {
    try {
      const bytes = serialize(Buffer.isBuffer(value) ? value.subarray(0, LONGEST_TEXT / 2) : value);
      if (bytes.length <= LONGEST_TEXT) return { serialized: bytes.toString("base64") };
    } catch {
      return {}; // It holds a function.
    }
  }
  if (typeof value !== "object" || depth < 0 || seen.has(value)) return {};
  const inner = (item: unknown): Stored => stored(item, depth - 1, new Set(seen).add(value), listed);
  const fieldsOf = (source: object) => (depth > 0 ? mapped(source, inner) : {});
  if (Array.isArray(value)) return { list: depth > 0 ? value.map(inner) : [] };
  const isListed = listed.some((kind) => value.constructor === kind);
  if (value instanceof Error || isListed) {
    const error = value as AggregateError;
    const { cause, errors: members } = error;
    const getters = isListed ? gettersOf(value) : {};
    const fields = fieldsOf({ ...getters, ...value, ...(cause !== undefined && { cause }), ...(members && { errors: members }) });
    const [message, stack] = [String(error.message ?? "").slice(0, LONGEST_TEXT), error.stack?.slice(0, 4000)];
    const kind = isListed ? { listed: value.constructor.name } : classOf(error);
    return { error: { ...kind, name: error.name, message, stack, fields } };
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
  const isFromNode = kind.name === "SystemError" || /node:/.test(error.stack?.split("\n    at ")[1] ?? "");
  return isNodes && isFromNode ? { builtIn: "Error" } : { listed: kind.name };
}

/** They may read private fields, which cannot be restored. */
function gettersOf(value: object): object {
  const described = Object.entries(Object.getOwnPropertyDescriptors(Object.getPrototypeOf(value)));
  return Object.fromEntries(described.filter(([, it]) => "get" in it).map(([key]) => [key, Reflect.get(value, key)]));
}

function keysOf(value: object): string[] {
  const keys = [];
  for (const key in value) keys.push(key); // Also a prototype's getters.
  return keys;
}

function mapped<Item, To>(source: object, convert: (item: Item) => To): Record<string, To> {
  return Object.fromEntries(Object.entries(source).map(([key, item]) => [key, convert(item as Item)]));
}
