/** Starting `quietwork serve` as a child process, reading its endpoint, and stopping it. */

import { spawn, type ChildProcess } from "node:child_process";
import { createInterface } from "node:readline";
import { InvalidInput, NotRunning } from "./errors.js";
import { LaunchSkipped } from "./internal_errors.js";
import { findServer } from "./server_program.js";
import type { LaunchOptions } from "./types.js";

const SHUTDOWN_LIMIT_MS = 6000;

/** If the workspace already has a runtime, this process prints that one's endpoint and exits. */
export class RuntimeProcess {
  private constructor(
    /** The first line of stdout: JSON with the address to dial. */
    readonly endpointLine: string,
    private readonly child: ChildProcess,
    private readonly exited: Promise<unknown>,
  ) {}

  static async start(options: LaunchOptions): Promise<RuntimeProcess> {
    const { program, firstArguments, explain } = findServer(options.command, { notes: options.notes !== false });
    const flags = ["--exit-with-parent", options.background ? "--background" : "--attach"];
    if (options.notes === false) flags.push("--no-notes");
    if (options.concurrency !== undefined) flags.push(`--concurrency=${options.concurrency}`);
    // The runtime stops when its stdin closes, so it cannot outlive this process.
    const child = spawn(program, [...firstArguments, "serve", ...flags, "--", options.workspace], {
      windowsHide: true,
    });
    const errorLines: string[] = [];
    child.on("error", (error) => errorLines.push(explain(error)));
    child.stdin.on("error", () => {}); // The child has already exited.
    const exited = new Promise((resolve) => child.once("close", resolve));
    createInterface(child.stderr).on("line", (line) => {
      if (line.startsWith("{")) options.onLog?.(line);
      else if (errorLines.push(line.replace(/^quietwork: /, "")) > 25) errorLines.shift();
    });
    const ready = new Promise((resolve) => createInterface(child.stdout).once("line", resolve));
    const line = await Promise.race([ready, exited]);
    if (typeof line !== "string") {
      const kind = child.exitCode === 2 ? InvalidInput : NotRunning;
      throw new kind(errorLines.join("\n") || `the runtime exited with status ${child.exitCode}`);
    }
    const skipped = /^{"skipped": "(no_store|app_open)"/.exec(line)?.[1];
    if (skipped) throw new LaunchSkipped(skipped as LaunchSkipped["reason"]);
    return new RuntimeProcess(line, child, exited);
  }

  get hasExitedCleanly(): boolean {
    return this.child.exitCode === 0;
  }

  /** Tells the process to exit, by closing its stdin. */
  requestStop(): void {
    this.child.stdin?.end();
  }

  /** Waits for the process to exit, and kills it if it takes too long. */
  async stop(): Promise<void> {
    this.requestStop();
    const timer = setTimeout(() => this.child.kill("SIGKILL"), SHUTDOWN_LIMIT_MS);
    await this.exited;
    clearTimeout(timer);
  }
}
