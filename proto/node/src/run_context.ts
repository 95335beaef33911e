/** Building the `RunContext` that a task function receives as its first argument. */

import { InvalidInput } from "./errors.js";
import { Skipped } from "./internal_errors.js";
import { MAX_CHARACTERS, schemaText } from "./messages.js";
import { checkNames } from "./option_checks.js";
import type { Steps } from "./steps.js";
import { spawn } from "./tasks.js";
import type { MessageType, ReceiveOptions, Run, RunContext } from "./types.js";

/** The `BodyCall` message of control.proto: one attempt of a run, or one batch of events. */
export interface Call {
  call: number;
  task: string;
  runId: string;
  attempt: number;
  reason: Run["reason"];
  argumentsJson: string;
  settingsJson: string;
  group?: string;
  schedule?: string;
  slotMs?: number;
  missed: number;
  eventsJson: string;
  overflowed: boolean;
  upgradeFrom?: number;
}

/** With this prototype a context is not a plain object, so a step's digest ignores its fields. */
const CONTEXT_PROTOTYPE = {};

export function createRunContext(call: Call, steps: Steps, report: (what: object, size?: number) => void): RunContext {
  const { runId: id, task, attempt, reason, group, schedule, slotMs, missed } = call;
  const context: RunContext = {
    get signal() {
      return steps.signal;
    },
    ...{ id, task, attempt, reason, group, schedule, missed },
    slot: slotMs === undefined ? undefined : new Date(slotMs),
    settings: JSON.parse(call.settingsJson || "{}") as Record<string, unknown>,
    log: (text) => report({ log: String(text).slice(0, 10_000) }, String(text).length),
    progress: (done, total, message = "") => {
      report({ progress: { done, total, message: message.slice(0, 200) } });
    },
    section: (name, text) => {
      report({ section: { name, text: text.slice(0, MAX_CHARACTERS) } }, text.length);
    },
    skip: (cause = "no_work") => {
      throw new Skipped(cause);
    },
    step: (name, work, ...args) => steps.step(name, work, args) as Promise<never>,
    spawn: (child, ...[args]) => spawn(steps, child, args) as Promise<never>,
    defer: (duration) => steps.defer(duration),
    using: (options) => {
      checkNames(options, "retry timeout");
      return { step: (name, work, ...args) => steps.step(name, work, args, options) as Promise<never> };
    },
    receive: (name: string, type?: MessageType, options: ReceiveOptions = {}) => {
      if (typeof name !== "string") throw new InvalidInput("name: expected text");
      if (typeof options !== "object") throw new InvalidInput('options: expected an object, such as { timeout: "7d" }');
      checkNames(options, "timeout signal");
      return steps.receiveMessage(name, schemaText(type), options) as Promise<never>;
    },
    corrections: () => steps.corrections(),
    waitForCorrection: (timeout) => steps.waitForCorrection(timeout),
  };
  return Object.setPrototypeOf(context, CONTEXT_PROTOTYPE) as RunContext;
}
