/** Batching the submits of one turn of the event loop, since a gRPC call costs far more than a run. */

import { errorFromStatus } from "./grpc_errors.js";
import type { ReconnectingClient } from "./reconnecting_client.js";
import type { Run } from "./types.js";

const MAX_BATCH_RUNS = 200;
const MAX_BATCH_CHARACTERS = 250_000;

interface PendingSubmit {
  request: object;
  resolve: (run: Run) => void;
  reject: (error: unknown) => void;
}

interface Reply {
  submissions: { run: Run; code: number; details: string }[];
}

export class SubmitBatcher {
  readonly #client: ReconnectingClient;
  #pending: PendingSubmit[] = [];
  #characters = 0;

  constructor(client: ReconnectingClient) {
    this.#client = client;
  }

  submit(request: object): Promise<Run> {
    // A large request is sent alone, so that if gRPC refuses it no other request fails.
    const size = JSON.stringify(request).length;
    const isFull = this.#pending.length >= MAX_BATCH_RUNS || this.#characters + size > MAX_BATCH_CHARACTERS;
    if (isFull) void this.#send();
    if (this.#pending.length === 0) setImmediate(() => void this.#send());
    this.#characters += size;
    return new Promise((resolve, reject) => this.#pending.push({ request, resolve, reject }));
  }

  async #send(): Promise<void> {
    const batch = this.#pending.splice(0);
    this.#characters = 0;
    if (batch.length === 0) return;
    try {
      const runs = batch.map(({ request }) => request);
      const { submissions } = await this.#client.call<Reply>("SubmitRuns", { runs });
      submissions.forEach((answer, index) =>
        answer.code ? batch[index]?.reject(errorFromStatus(answer)) : batch[index]?.resolve(answer.run),
      );
    } catch (error) {
      for (const { reject } of batch) reject(error);
    }
  }
}
