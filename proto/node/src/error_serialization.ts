/** Storing what a step threw as JSON, and restoring it with the same class in a replay. */

import { AssertionError } from "node:assert";
import { deserialize, serialize } from "node:v8";
import * as errors from "./errors.js";
import { NonRetryable, Skipped, UnlistedErrorClass } from "./internal_errors.js";
import type { ErrorClass } from "./types.js";

const MAX_TEXT_LENGTH = 100_000;
const MAX_JSON_LENGTH = 300_000;
const MAX_DEPTH = 10;

/** The keys are stored with failures, so they must not change. */
const BUILT_IN: Record<string, ErrorClass> = {
  ...{ Error, TypeError, RangeError, SyntaxError, ReferenceError, EvalError, URIError },
  ...{ AggregateError, AssertionError, DOMException, Unfit: NonRetryable, Skipped, ...errors },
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

export function serializeError(thrown: unknown, listed: readonly ErrorClass[]): string {
  for (let depth = MAX_DEPTH; ; depth = Math.floor(depth / 2)) {
    const text = JSON.stringify(toStored(thrown, depth, new Set(), listed));
    if (text.length <= MAX_JSON_LENGTH || depth === 0) return text;
  }
}

/** Throws `UnlistedErrorClass` unless the error's class is built in or in `listed`. */
export function deserializeError(text: string, listed: readonly ErrorClass[]): unknown {
  const fromStored = (data: Stored, isOutermost = false): unknown => {
    if ("list" in data) return data.list.map((item) => fromStored(item, isOutermost));
    if ("serialized" in data) return deserialize(Buffer.from(data.serialized, "base64")) as unknown;
    if ("fields" in data) return mapValues(data.fields, (item: Stored) => fromStored(item));
    if (!("error" in data)) return data.value;
    const { builtIn, name, message, stack, fields } = data.error;
    const kind = builtIn ? BUILT_IN[builtIn] : listed.find((it) => it.name === data.error.listed);
    if (!kind && isOutermost) throw new UnlistedErrorClass(data.error.listed);
    const error = kind === DOMException ? new DOMException(message, name) : new Error(message);
    // The class's constructor is not called, since its parameters are unknown.
    Object.setPrototypeOf(error, (kind ?? Error).prototype as object);
    const own = { ...(error.name !== name && { name }), stack, ...mapValues(fields, (item: Stored) => fromStored(item)) };
    for (const [key, value] of Object.entries(own)) {
      const enumerable = !["stack", "cause", "errors"].includes(key);
      Object.defineProperty(error, key, { value, enumerable, writable: true, configurable: true });
    }
    return error;
  };
  return fromStored(JSON.parse(text) as Stored, true);
}

function toStored(value: unknown, depth: number, seen: Set<unknown>, listed: readonly ErrorClass[]): Stored {
  if (typeof value === "string") return { value: value.slice(0, MAX_TEXT_LENGTH) };
  if (value === null || Number.isFinite(value) || typeof value === "boolean") return { value };
  const isBuiltIn = [Date, Set, Map, RegExp, Uint8Array].some((kind) => value instanceof kind);
  if (isBuiltIn || typeof value === "number" || typeof value === "bigint") {
    try {
      const bytes = serialize(Buffer.isBuffer(value) ? value.subarray(0, MAX_TEXT_LENGTH / 2) : value);
      if (bytes.length <= MAX_TEXT_LENGTH) return { serialized: bytes.toString("base64") };
    } catch {
      return {}; // The value contains a function, which cannot be serialized.
    }
  }
  if (typeof value !== "object" || depth < 0 || seen.has(value)) return {};
  const inner = (item: unknown): Stored => toStored(item, depth - 1, new Set(seen).add(value), listed);
  const fieldsOf = (source: object) => (depth > 0 ? mapValues(source, inner) : {});
  if (Array.isArray(value)) return { list: depth > 0 ? value.map(inner) : [] };
  const isListed = listed.some((kind) => value.constructor === kind);
  if (value instanceof Error || isListed) {
    const error = value as AggregateError;
    const { cause, errors: members } = error;
    const getters = isListed ? gettersOf(value) : {};
    const fields = fieldsOf({ ...getters, ...value, ...(cause !== undefined && { cause }), ...(members && { errors: members }) });
    const [message, stack] = [String(error.message ?? "").slice(0, MAX_TEXT_LENGTH), error.stack?.slice(0, 4000)];
    const kind = isListed ? { listed: value.constructor.name } : classOf(error);
    return { error: { ...kind, name: error.name, message, stack, fields } };
  }
  if ([null, Object.prototype].includes(Object.getPrototypeOf(value) as object | null)) {
    return { fields: fieldsOf(value) };
  }
  // From any other object, such as a `Response`, keep only numbers and booleans. Text might be secret.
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
  const hasNodeCode = /^(ERR_|ABORT_ERR|UND_ERR)/.test(String((error as { code?: unknown }).code));
  const isFromNode = kind.name === "SystemError" || /node:/.test(error.stack?.split("\n    at ")[1] ?? "");
  return hasNodeCode && isFromNode ? { builtIn: "Error" } : { listed: kind.name };
}

/** The values of a class's getters. They are stored because private fields cannot be restored. */
function gettersOf(value: object): object {
  const described = Object.entries(Object.getOwnPropertyDescriptors(Object.getPrototypeOf(value)));
  return Object.fromEntries(described.filter(([, it]) => "get" in it).map(([key]) => [key, Reflect.get(value, key)]));
}

function keysOf(value: object): string[] {
  const keys = [];
  for (const key in value) keys.push(key); // Unlike `Object.keys`, this includes inherited getters.
  return keys;
}

function mapValues<Item, To>(source: object, convert: (item: Item) => To): Record<string, To> {
  return Object.fromEntries(Object.entries(source).map(([key, item]) => [key, convert(item as Item)]));
}
