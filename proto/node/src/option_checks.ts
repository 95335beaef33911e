/** Checking the names of options, since protobuf would silently drop a misspelled one. */

import { InvalidInput } from "./errors.js";
import type { SubmitOptions } from "./types.js";

const SUBMIT_OPTIONS = "id title priority delay dedupeKey onDuplicate group parent labels settings";

/** `known` is the valid names, separated by spaces. */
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
