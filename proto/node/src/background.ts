/** `Background`, which has the system's scheduler launch an app while it is closed. */

import { execFile } from "node:child_process";
import { InvalidInput, NotRunning, QuietworkError } from "./errors.js";
import { durationText } from "./messages.js";
import { checkNames } from "./option_checks.js";
import { findServer } from "./server_program.js";
import type { BackgroundOptions, BackgroundStatus } from "./types.js";

interface Printed {
  enabled: boolean;
  scheduler: BackgroundStatus["scheduler"] | null;
  command: string[];
  command_exists: boolean;
  every: string;
  last_run_ms: number | null;
  output: string | null;
}

/** `id` names the app, as in "com.example.jotter". The command should call `runtime.runUntilIdle`. */
export class Background {
  readonly #id: string;
  readonly #command: readonly string[];
  readonly #options: BackgroundOptions;
  #last: Promise<unknown> = Promise.resolve();

  constructor(id: string, command: readonly string[], options: BackgroundOptions = {}) {
    checkNames(options, "every server runAsNode");
    // An empty id would mean the current folder's workspace.
    if (typeof id !== "string" || !id) throw new InvalidInput('id: expected a name such as "com.example.jotter"');
    const parts: unknown = command;
    if (!Array.isArray(parts) || parts.length === 0 || parts.some((part) => typeof part !== "string")) {
      throw new InvalidInput("command: expected a program and its arguments");
    }
    [this.#id, this.#command, this.#options] = [id, [...command], options];
  }

  /** Launches the command at login and at the interval, in today's working directory. It is safe to repeat. */
  async enable(): Promise<void> {
    await this.#run("enable", `--every=${durationText(this.#options.every ?? "15m")}`, "--", ...this.#command);
  }

  /** Removes the job and its files. It does nothing if there are none. */
  async disable(): Promise<void> {
    await this.#run("disable");
  }

  async status(): Promise<BackgroundStatus> {
    const printed = JSON.parse(await this.#run("status")) as Printed;
    return {
      enabled: printed.enabled,
      scheduler: printed.scheduler ?? undefined,
      command: printed.command,
      commandExists: printed.command_exists,
      every: printed.every,
      lastRun: printed.last_run_ms === null ? undefined : new Date(printed.last_run_ms),
      output: printed.output ?? undefined,
    };
  }

  /** Each call waits for the one before it, so a switch that is flicked twice ends as it was left. */
  #run(action: string, ...rest: string[]): Promise<string> {
    const words = ["background", action, `--id=${this.#id}`, "--json", ...rest];
    const done = this.#last.then(() => runServer(this.#options, words));
    this.#last = done.catch(() => {});
    return done;
  }
}

function runServer({ server, runAsNode }: BackgroundOptions, words: string[]): Promise<string> {
  const { program, firstArguments, explain } = findServer(server, { notes: false });
  // `enable` keeps this variable for each launch.
  const env = { ...process.env, ELECTRON_RUN_AS_NODE: runAsNode ? "1" : undefined };
  return new Promise((resolve, reject) => {
    execFile(program, [...firstArguments, ...words], { env, windowsHide: true }, (error, stdout, stderr) => {
      if (!error) return resolve(stdout);
      if (typeof error.code === "string") return reject(new NotRunning(explain(error)));
      const kind = error.code === 2 ? InvalidInput : QuietworkError;
      reject(new kind(stderr.trim().replace(/^quietwork: /, "") || error.message));
    });
  });
}
