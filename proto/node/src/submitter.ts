/** The submits of one turn of the event loop share a call, which costs far more than a run. */

import type { Connection } from "./connection.js";
import { errorFrom } from "./link.js";
import type { Run } from "./types.js";

const MOST_RUNS = 200;
const MOST_CHARACTERS = 250_000;

interface Waiting {
  request: object;
  resolve: (run: Run) => void;
  reject: (error: unknown) => void;
}

interface Reply {
  submissions: { run: Run; code: number; details: string }[];
}

export class Submitter {
  readonly #connection: Connection;
  #waiting: Waiting[] = [];
  #characters = 0;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  submit(request: object): Promise<Run> {
    // One that is too large for a call must not take others with it.
    const size = JSON.stringify(request).length;
    const isFull = this.#waiting.length >= MOST_RUNS || this.#characters + size > MOST_CHARACTERS;
    if (isFull) void this.#send();
    if (this.#waiting.length === 0) setImmediate(() => void this.#send());
    this.#characters += size;
    return new Promise((resolve, reject) => this.#waiting.push({ request, resolve, reject }));
  }

  async #send(): Promise<void> {
    const batch = this.#waiting.splice(0);
    this.#characters = 0;
    if (batch.length === 0) return;
    try {
      const runs = batch.map(({ request }) => request);
      const { submissions } = await this.#connection.call<Reply>("SubmitRuns", { runs });
      submissions.forEach((answer, index) =>
        answer.code ? batch[index]?.reject(errorFrom(answer)) : batch[index]?.resolve(answer.run),
      );
    } catch (error) {
      for (const { reject } of batch) reject(error);
    }
  }
}
