/** One launch of the runtime, or one attachment to it, and the calls that go there. */

import { spawn, type ChildProcess } from "node:child_process";
import { readFile } from "node:fs/promises";
import { dirname } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import * as grpc from "@grpc/grpc-js";
import { loadSync, type ServiceDefinition } from "@grpc/proto-loader";
import * as errors from "./errors.js";
import type { LaunchOptions } from "./types.js";

const PROTOCOL = 1;
const SHUTDOWN_LIMIT_MS = 6000;

const CONTROL = loadSync(fileURLToPath(new URL("control.proto", import.meta.url)), {
  longs: Number,
  defaults: true,
})["quietwork.v1.Control"] as ServiceDefinition;

const CLASSES: Partial<Record<grpc.status, typeof errors.QuietworkError>> = {
  [grpc.status.INVALID_ARGUMENT]: errors.InvalidInput,
  [grpc.status.NOT_FOUND]: errors.NotFound,
  [grpc.status.RESOURCE_EXHAUSTED]: errors.LimitReached,
  [grpc.status.DEADLINE_EXCEEDED]: errors.TimeoutError,
};
const CUT_OFF = [grpc.status.UNAVAILABLE, grpc.status.CANCELLED, grpc.status.UNAUTHENTICATED];

type Status = Pick<grpc.StatusObject, "code" | "details">;

export function errorFrom({ code, details }: Status): errors.QuietworkError {
  if (CUT_OFF.includes(code) || details.startsWith("Received RST_STREAM")) {
    return new errors.NotRunning("the runtime stopped before it had answered");
  }
  return new (CLASSES[code] ?? errors.QuietworkError)(details);
}

/** Half of an emoji, as `slice` may leave, is not UTF-8. The runtime would refuse the whole stream. */
function wellFormed(value: unknown): unknown {
  if (typeof value === "string") return value.toWellFormed();
  if (Array.isArray(value)) return value.map(wellFormed);
  if (typeof value !== "object" || value === null || ArrayBuffer.isView(value)) return value;
  const fields: Record<string, unknown> = {};
  for (const [key, item] of Object.entries(value)) fields[key.toWellFormed()] = wellFormed(item);
  return fields;
}

function method(name: string): [string, (value: object) => Buffer, (data: Buffer) => object] {
  const found = CONTROL[name];
  if (found === undefined) throw new errors.NotFound(`Control has no call "${name}"`);
  return [found.path, (value) => found.requestSerialize(wellFormed(value) as object), found.responseDeserialize];
}

export class Link {
  private constructor(
    readonly pid: number,
    readonly stateFolder: string,
    private readonly client: grpc.Client,
    private readonly token: grpc.Metadata,
    private readonly child: ChildProcess,
    private readonly exited: Promise<unknown>,
  ) {}

  static async open(options: LaunchOptions): Promise<Link> {
    const [program = "quietwork", ...first] = options.command ?? [];
    const flags = ["--exit-with-parent", "--attach"];
    if (options.notes === false) flags.push("--no-notes");
    if (options.concurrency !== undefined) flags.push(`--concurrency=${options.concurrency}`);
    // The runtime stops when its stdin closes, so it cannot outlive this process.
    const child = spawn(program, [...first, "serve", ...flags, "--", options.workspace], {
      windowsHide: true,
    });
    const said: string[] = [];
    child.on("error", (error) => said.push(`${program} cannot be started: ${error.message}`));
    child.stdin.on("error", () => {}); // It has gone already.
    const exited = new Promise((resolve) => child.once("close", resolve));
    createInterface(child.stderr).on("line", (line) => {
      if (line.startsWith("{")) options.onLog?.(line);
      else if (said.push(line.replace(/^quietwork: /, "")) > 25) said.shift();
    });
    const ready = new Promise((resolve) => createInterface(child.stdout).once("line", resolve));
    const line = await Promise.race([ready, exited]);
    if (typeof line !== "string") {
      const kind = child.exitCode === 2 ? errors.InvalidInput : errors.NotRunning;
      throw new kind(said.join("\n") || `the runtime exited with status ${child.exitCode}`);
    }
    try {
      const at = JSON.parse(line) as Record<"address" | "token_file", string> &
        Record<"pid" | "protocol", number>;
      if (at.protocol !== PROTOCOL) throw new Error(`it speaks protocol ${at.protocol}`);
      const token = new grpc.Metadata();
      token.set("authorization", `Bearer ${await readFile(at.token_file, "utf8")}`);
      const client = new grpc.Client(at.address, grpc.credentials.createInsecure(), {
        "grpc.enable_http_proxy": 0,
        "grpc.enable_channelz": 0,
        "grpc.use_local_subchannel_pool": 1,
        "grpc.max_receive_message_length": -1,
      });
      return new Link(at.pid, dirname(at.token_file), client, token, child, exited);
    } catch (error) {
      child.stdin.end();
      throw new errors.NotRunning(`the runtime cannot be reached: ${(error as Error).message}`);
    }
  }

  call(name: string, request: object, deadline = Infinity): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const answer = (error: grpc.ServiceError | null, reply: unknown): void =>
        error ? reject(errorFrom(error)) : resolve(reply);
      this.client.makeUnaryRequest(...method(name), request, this.token, { deadline }, answer);
    });
  }

  follow(name: string, request: object): grpc.ClientReadableStream<unknown> {
    return this.client.makeServerStreamRequest(...method(name), request, this.token);
  }

  converse(name: string): grpc.ClientDuplexStream<object, object> {
    return this.client.makeBidiStreamRequest(...method(name), this.token);
  }

  /** A runtime that was launched here is stopped. One that was attached to is left. */
  async close(): Promise<void> {
    this.client.close();
    this.child.stdin?.end();
    const timer = setTimeout(() => this.child.kill("SIGKILL"), SHUTDOWN_LIMIT_MS);
    await this.exited;
    clearTimeout(timer);
  }
}
