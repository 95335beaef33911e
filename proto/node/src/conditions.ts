/** `runtime.conditions`: setting and reading conditions. */

import { InvalidInput } from "./errors.js";
import type { ReconnectingClient } from "./reconnecting_client.js";
import type { Health } from "./types.js";

/** Named flags, such as "online". A task that `needs` one starts no run while it is false. */
export class Conditions {
  readonly #client: ReconnectingClient;
  #last: Promise<unknown> = Promise.resolve();

  constructor(client: ReconnectingClient) {
    this.#client = client;
  }

  /** The value is sent again whenever the runtime restarts. */
  async set(name: string, holds: boolean): Promise<void> {
    if (typeof holds !== "boolean") {
      throw new InvalidInput(`the condition "${name}": expected true or false`);
    }
    // Calls may overtake each other, so each waits for the one before it.
    const sent = this.#last.then(() => this.#client.setCondition(name, holds));
    this.#last = sent.catch(() => {});
    await sent;
  }

  /** A condition that was never set is false. */
  async get(name: string): Promise<boolean> {
    await this.#last;
    return (await this.#client.query<Health>("GetHealth")).conditions[name] === true;
  }
}
