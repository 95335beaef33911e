/** A client that relaunches the runtime whenever it dies, and restores its tasks and conditions. */

import { setTimeout as sleep } from "node:timers/promises";
import type { ServiceError } from "@grpc/grpc-js";
import { ControlClient } from "./control_client.js";
import { NotRunning } from "./errors.js";
import { errorFromStatus } from "./grpc_errors.js";
import { HostStream, type Offer } from "./host_stream.js";
import { fromMessage } from "./messages.js";
import type { LaunchOptions } from "./types.js";

const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 30_000;

interface Launch {
  control: ControlClient;
  host: HostStream;
}

export class ReconnectingClient {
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
    await this.#withRetry(({ host }) => host.offer(offer));
    this.#offers.push(offer);
  }

  async setCondition(name: string, holds: boolean): Promise<void> {
    await this.query("SetCondition", { name, holds });
    this.#conditions.set(name, holds);
  }

  /** For a call that changes something. It is never retried, since it may have taken effect. */
  async call<T>(name: string, request: object = {}): Promise<T> {
    return fromMessage(await (await this.#ready()).control.call(name, request)) as T;
  }

  /** For a call that is safe to repeat. It is retried if the runtime restarts. */
  async query<T>(name: string, request: object = {}, deadline?: number): Promise<T> {
    return fromMessage(await this.#withRetry(({ control }) => control.call(name, request, deadline))) as T;
  }

  async list<T>(name: string, field: string, request: object, limit: number): Promise<T[]> {
    const items: T[] = [];
    for (let pageToken = ""; ; ) {
      const pageSize = Math.min(1000, limit - items.length);
      const page = await this.query<Record<string, unknown>>(name, { ...request, pageSize, pageToken });
      items.push(...(page[field] as T[]));
      pageToken = page.nextPageToken as string;
      if (!pageToken || items.length >= limit) return items;
    }
  }

  /** Yields a stream's items across restarts, until `isLast` is true or the client is closed. */
  async *watch<T>(name: string, request: object, isLast: (item: T) => boolean): AsyncGenerator<T> {
    while (!this.#closing.signal.aborted) {
      const { control, host } = await this.#ready();
      const stream = control.serverStream(name, request).on("error", () => {});
      try {
        for await (const message of stream) {
          const item = fromMessage(message) as T;
          yield item;
          if (isLast(item)) return;
        }
      } catch (error) {
        const failure = errorFromStatus(error as ServiceError);
        if (!(failure instanceof NotRunning)) throw failure;
      } finally {
        stream.cancel();
      }
      await host.ended;
    }
  }

  /** `sent` settles once the events that are still being sent have reached the runtime. */
  close(sent: Promise<unknown>): Promise<void> {
    return (this.#closed ??= this.#close(sent));
  }

  async #close(sent: Promise<unknown>): Promise<void> {
    this.#closing.abort();
    const launch = await this.#current.catch(() => undefined);
    await launch?.host.close(sent);
    await this.#supervised;
  }

  /** While closing, calls are allowed until the last batch of events ends, as it may make some. */
  async #ready(): Promise<Launch> {
    const launch = await this.#current.catch((error: unknown) => {
      if (!this.#closing.signal.aborted) throw error;
    });
    if (!launch || (this.#closing.signal.aborted && !launch.host.open)) {
      throw new NotRunning("the runtime has been closed");
    }
    return launch;
  }

  async #withRetry<T>(act: (launch: Launch) => Promise<T>): Promise<T> {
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
    const control = await ControlClient.open(this.#options);
    const host = new HostStream(control, () => this.onTermination());
    try {
      for (const [name, holds] of this.#conditions) await control.call("SetCondition", { name, holds });
      await Promise.all(this.#offers.map((offer) => host.offer(offer)));
    } catch (error) {
      await host.close();
      await control.close();
      throw error;
    }
    this.pid = control.pid;
    return { control, host };
  }

  async #supervise(): Promise<void> {
    const { signal } = this.#closing;
    for (let backoff = FIRST_BACKOFF_MS; ; backoff = Math.min(2 * backoff, MAX_BACKOFF_MS)) {
      const began = performance.now();
      const launch = await this.#current.catch(() => undefined);
      // This loop is the first to await `ended`, so other waiters resume after `#current` is replaced.
      await launch?.host.ended;
      if (performance.now() - began > MAX_BACKOFF_MS) backoff = FIRST_BACKOFF_MS;
      const stopped = launch?.control.close();
      if (signal.aborted) return stopped;
      this.#current = Promise.all([stopped, sleep(backoff, undefined, { signal })]).then(() => this.#launch());
    }
  }
}
