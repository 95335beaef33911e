/** A runtime that is launched again whenever it goes, and offered its tasks again. */

import { setTimeout as sleep } from "node:timers/promises";
import type { ServiceError } from "@grpc/grpc-js";
import { NotRunning } from "./errors.js";
import { Host, type Offer } from "./host.js";
import { errorFrom, Link } from "./link.js";
import { plain } from "./messages.js";
import type { LaunchOptions } from "./types.js";

const FIRST_BACKOFF_MS = 100;
const LONGEST_BACKOFF_MS = 30_000;

interface Launch {
  link: Link;
  host: Host;
}

export class Connection {
  pid = 0;
  /** What to do before a signal ends the process. */
  onTermination: () => Promise<void> = () => Promise.resolve();
  readonly #options: LaunchOptions;
  readonly #offers: Offer[] = [];
  readonly #conditions = new Map<string, boolean>();
  readonly #closing = new AbortController();
  #closed?: Promise<void>;
  #current: Promise<Launch>;
  #supervised = Promise.resolve();

  constructor(options: LaunchOptions) {
    this.#options = options;
    this.#current = this.#launch();
  }

  async open(): Promise<void> {
    await this.#current;
    this.#supervised = this.#supervise();
  }

  async offer(offer: Offer): Promise<void> {
    await this.#again(({ host }) => host.offer(offer));
    this.#offers.push(offer);
  }

  async setCondition(name: string, holds: boolean): Promise<void> {
    await this.ask("SetCondition", { name, holds });
    this.#conditions.set(name, holds);
  }

  /** It is made once, as it may have had its effect although no answer came. */
  async call<T>(name: string, request: object = {}): Promise<T> {
    return plain(await (await this.#ready()).link.call(name, request)) as T;
  }

  /** It changes nothing, so it is made again after a restart. */
  async ask<T>(name: string, request: object = {}, deadline?: number): Promise<T> {
    return plain(await this.#again(({ link }) => link.call(name, request, deadline))) as T;
  }

  async list<T>(name: string, field: string, request: object, limit: number): Promise<T[]> {
    const items: T[] = [];
    for (let pageToken = ""; ; ) {
      const pageSize = Math.min(1000, limit - items.length);
      const page = await this.ask<Record<string, unknown>>(name, { ...request, pageSize, pageToken });
      items.push(...(page[field] as T[]));
      pageToken = page.nextPageToken as string;
      if (!pageToken || items.length >= limit) return items;
    }
  }

  /** Across restarts, until `isLast` or the close. */
  async *follow<T>(name: string, request: object, isLast: (item: T) => boolean): AsyncGenerator<T> {
    while (!this.#closing.signal.aborted) {
      const { link, host } = await this.#ready();
      const stream = link.follow(name, request).on("error", () => {});
      try {
        for await (const message of stream) {
          const item = plain(message) as T;
          yield item;
          if (isLast(item)) return;
        }
      } catch (error) {
        const failure = errorFrom(error as ServiceError);
        if (!(failure instanceof NotRunning)) throw failure;
      } finally {
        stream.cancel();
      }
      await host.ended;
    }
  }

  /** `sent` settles once the events that are on their way have arrived. */
  close(sent: Promise<unknown>): Promise<void> {
    return (this.#closed ??= this.#close(sent));
  }

  async #close(sent: Promise<unknown>): Promise<void> {
    this.#closing.abort();
    const launch = await this.#current.catch(() => undefined);
    await launch?.host.close(sent);
    await this.#supervised;
  }

  /** Calls are made until the last flush has ended, since its body may need them. */
  async #ready(): Promise<Launch> {
    const launch = await this.#current.catch((error: unknown) => {
      if (!this.#closing.signal.aborted) throw error;
    });
    if (!launch || (this.#closing.signal.aborted && !launch.host.open)) {
      throw new NotRunning("the runtime has been closed");
    }
    return launch;
  }

  async #again<T>(act: (launch: Launch) => Promise<T>): Promise<T> {
    for (;;) {
      const launch = await this.#ready();
      try {
        return await act(launch);
      } catch (error) {
        if (!(error instanceof NotRunning)) throw error;
        await launch.host.ended;
      }
    }
  }

  async #launch(): Promise<Launch> {
    const link = await Link.open(this.#options);
    const host = new Host(link, () => this.onTermination());
    try {
      for (const [name, holds] of this.#conditions) await link.call("SetCondition", { name, holds });
      await Promise.all(this.#offers.map((offer) => host.offer(offer)));
    } catch (error) {
      await host.close();
      await link.close();
      throw error;
    }
    this.pid = link.pid;
    return { link, host };
  }

  async #supervise(): Promise<void> {
    const { signal } = this.#closing;
    for (let pause = FIRST_BACKOFF_MS; ; pause = Math.min(2 * pause, LONGEST_BACKOFF_MS)) {
      const began = performance.now();
      const launch = await this.#current.catch(() => undefined);
      // Whoever else waits for this resumes later, and so finds the next launch in its place.
      await launch?.host.ended;
      if (performance.now() - began > LONGEST_BACKOFF_MS) pause = FIRST_BACKOFF_MS;
      const gone = launch?.link.close();
      if (signal.aborted) return gone;
      this.#current = Promise.all([gone, sleep(pause, undefined, { signal })]).then(() => this.#launch());
    }
  }
}
