/** A gRPC client of the Control service, for one launch of the runtime or one attachment to it. */

import { readFile } from "node:fs/promises";
import { dirname } from "node:path";
import { fileURLToPath } from "node:url";
import * as grpc from "@grpc/grpc-js";
import { loadSync, type ServiceDefinition } from "@grpc/proto-loader";
import * as errors from "./errors.js";
import { errorFromStatus } from "./grpc_errors.js";
import { RuntimeProcess } from "./runtime_process.js";
import type { LaunchOptions } from "./types.js";

const PROTOCOL = 1;

const CONTROL = loadSync(fileURLToPath(new URL("control.proto", import.meta.url)), {
  longs: Number,
  defaults: true,
})["quietwork.v1.Control"] as ServiceDefinition;

/**
 * Replaces lone surrogates in all strings. `slice` can leave one by cutting an emoji in half. They are
 * not valid UTF-8, so the runtime would refuse the message and end the whole stream.
 */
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

export class ControlClient {
  private constructor(
    readonly pid: number,
    readonly stateFolder: string,
    /** Whether another process launched the runtime. */
    readonly isAttached: boolean,
    private readonly client: grpc.Client,
    private readonly token: grpc.Metadata,
    private readonly child: RuntimeProcess,
  ) {}

  static async open(options: LaunchOptions): Promise<ControlClient> {
    const child = await RuntimeProcess.start(options);
    try {
      const endpoint = JSON.parse(child.endpointLine) as Record<"address" | "token_file", string> &
        Record<"pid" | "protocol", number> & { attached?: boolean };
      if (endpoint.protocol !== PROTOCOL) throw new Error(`it speaks protocol ${endpoint.protocol}`);
      const token = new grpc.Metadata();
      token.set("authorization", `Bearer ${await readFile(endpoint.token_file, "utf8")}`);
      const client = new grpc.Client(endpoint.address, grpc.credentials.createInsecure(), {
        "grpc.enable_http_proxy": 0,
        "grpc.enable_channelz": 0,
        "grpc.use_local_subchannel_pool": 1,
        "grpc.max_receive_message_length": -1,
      });
      return new ControlClient(endpoint.pid, dirname(endpoint.token_file), !!endpoint.attached, client, token, child);
    } catch (error) {
      child.requestStop();
      throw new errors.NotRunning(`the runtime cannot be reached: ${(error as Error).message}`);
    }
  }

  /** It is known once `close` has resolved. */
  get hasExitedCleanly(): boolean {
    return this.child.hasExitedCleanly;
  }

  call(name: string, request: object, deadline = Infinity): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const answer = (error: grpc.ServiceError | null, reply: unknown): void =>
        error ? reject(errorFromStatus(error)) : resolve(reply);
      this.client.makeUnaryRequest(...method(name), request, this.token, { deadline }, answer);
    });
  }

  serverStream(name: string, request: object): grpc.ClientReadableStream<unknown> {
    return this.client.makeServerStreamRequest(...method(name), request, this.token);
  }

  duplexStream(name: string): grpc.ClientDuplexStream<object, object> {
    return this.client.makeBidiStreamRequest(...method(name), this.token);
  }

  /** Stops the runtime if it was launched here. One that was only attached to keeps running. */
  async close(): Promise<void> {
    this.client.close();
    await this.child.stop();
  }
}
