/** Converting a gRPC status to one of the package's error classes. */

import * as grpc from "@grpc/grpc-js";
import * as errors from "./errors.js";

const ERROR_CLASSES: Partial<Record<grpc.status, typeof errors.QuietworkError>> = {
  [grpc.status.INVALID_ARGUMENT]: errors.InvalidInput,
  [grpc.status.NOT_FOUND]: errors.NotFound,
  [grpc.status.RESOURCE_EXHAUSTED]: errors.LimitReached,
  [grpc.status.DEADLINE_EXCEEDED]: errors.TimeoutError,
};
const DISCONNECTED = [grpc.status.UNAVAILABLE, grpc.status.CANCELLED, grpc.status.UNAUTHENTICATED];

type Status = Pick<grpc.StatusObject, "code" | "details">;

export function errorFromStatus({ code, details }: Status): errors.QuietworkError {
  if (DISCONNECTED.includes(code) || details.startsWith("Received RST_STREAM")) {
    return new errors.NotRunning("the runtime stopped before it had answered");
  }
  return new (ERROR_CLASSES[code] ?? errors.QuietworkError)(details);
}
