/** Gathers what the host has to say in one turn of the event loop, as a message costs far more than a run. */

import { MAX_CHARACTERS } from "./messages.js";

/** What an item adds to a message, besides the text that its `size` counts. */
const ITEM_OVERHEAD = 300;

/** The fields of control.proto's `FromHost` that are gathered. */
interface Message {
  heard: number;
  reports: object[];
  submits: object[];
}

export class Outbox {
  readonly #write: (message: Message, onWritten: () => void) => void;
  #message?: Message;
  #size = 0;
  #onWritten: (() => void)[] = [];

  constructor(write: (message: Message, onWritten: () => void) => void) {
    this.#write = write;
  }

  add(field: "reports" | "submits", item: object, size = 0): void {
    if (this.#size + size > MAX_CHARACTERS) this.send();
    this.#size += size + ITEM_OVERHEAD;
    this.#next()[field].push(item);
  }

  /** Acknowledges the calls up to this number. */
  acknowledge(call: number, onWritten: () => void): void {
    this.#next().heard = call;
    this.#onWritten.push(onWritten);
  }

  send(): void {
    const [message, callbacks] = [this.#message, this.#onWritten];
    [this.#message, this.#onWritten, this.#size] = [undefined, [], 0];
    if (message) this.#write(message, () => callbacks.forEach((callback) => callback()));
  }

  #next(): Message {
    if (!this.#message) setImmediate(() => this.send());
    return (this.#message ??= { heard: 0, reports: [], submits: [] });
  }
}
