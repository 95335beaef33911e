import type { Connection } from "./connection.js";
import { InvalidInput } from "./errors.js";
import type { Health } from "./types.js";

/** What the host says of the world, for the tasks that need it. */
export class Conditions {
  readonly #connection: Connection;
  #last: Promise<unknown> = Promise.resolve();

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  /** It is set again whenever the runtime restarts. */
  async set(name: string, holds: boolean): Promise<void> {
    if (typeof holds !== "boolean") {
      throw new InvalidInput(`the condition "${name}": expected true or false`);
    }
    // Calls may overtake each other, so each waits for the one before it.
    const sent = this.#last.then(() => this.#connection.setCondition(name, holds));
    this.#last = sent.catch(() => {});
    await sent;
  }

  /** One that was never set is false. */
  async get(name: string): Promise<boolean> {
    await this.#last;
    return (await this.#connection.ask<Health>("GetHealth")).conditions[name] === true;
  }
}
