/** Deciding whether an error is worth a retry, by its class, code and status, never by its message. */

import { MessageTimeout, RetryAfter, RunFailed, TransientError } from "./errors.js";

const TRANSIENT_STATUSES = [408, 429, 502, 503, 504, 529];
const TRANSIENT_CODES = [
  ...["ECONNREFUSED", "ECONNRESET", "ECONNABORTED", "EPIPE", "ETIMEDOUT", "ENOTFOUND", "EAI_AGAIN"],
  ...["ENETDOWN", "ENETUNREACH", "ENETRESET", "EHOSTDOWN", "EHOSTUNREACH", "ERR_NETWORK"],
  ...["UND_ERR_SOCKET", "UND_ERR_CONNECT_TIMEOUT", "UND_ERR_HEADERS_TIMEOUT", "UND_ERR_BODY_TIMEOUT"],
];
const MAX_CAUSES = 20;

interface Thrown {
  name?: unknown;
  code?: unknown;
  status?: unknown;
  statusCode?: unknown;
  headers?: { get?: (name: string) => unknown; "retry-after"?: unknown };
  response?: Thrown;
  cause?: unknown;
}

export function isTransient(error: unknown): boolean {
  for (const each of withCauses(error)) {
    if (each instanceof RunFailed) return false; // That run has had its own retries.
    if (each instanceof MessageTimeout) return false;
    if (each instanceof TransientError || each.name === "TimeoutError") return true;
    const status = [each, each.response]
      .flatMap((it) => [it?.status, it?.statusCode])
      .find((it): it is number => typeof it === "number" && it >= 400 && it < 600);
    if (status !== undefined) return TRANSIENT_STATUSES.includes(status);
    if (TRANSIENT_CODES.includes(each.code as string)) return true;
    if (each instanceof AggregateError) return each.errors.length > 0 && each.errors.every(isTransient);
  }
  return false;
}

/** The delay that the error asks for, in the form of a `Retry-After` header, or "" if it has none. */
export function retryAfterOf(error: unknown): string {
  for (const each of withCauses(error)) {
    if (each instanceof RetryAfter) return String(each.seconds);
    if (each instanceof AggregateError) return each.errors.map(retryAfterOf).find(Boolean) ?? "";
    const headers = each.headers ?? each.response?.headers;
    const asked = typeof headers?.get === "function" ? headers.get("retry-after") : headers?.["retry-after"];
    if (typeof asked === "string" || typeof asked === "number") return String(asked).slice(0, 100);
  }
  return "";
}

function* withCauses(error: unknown): Generator<Thrown> {
  for (let count = 0; count < MAX_CAUSES && typeof error === "object" && error !== null; count++) {
    yield error;
    error = (error as Thrown).cause;
  }
}
