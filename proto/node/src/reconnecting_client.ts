/** A client that relaunches the runtime whenever it dies, and restores its tasks and conditions. */

import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import type { ServiceError } from "@grpc/grpc-js";
import { ControlClient } from "./control_client.js";
import { NotRunning } from "./errors.js";
import { errorFromStatus } from "./grpc_errors.js";
import { exitIfStillExecuting, watchForAnotherRuntime } from "./handover.js";
import { HostStream, type Offer } from "./host_stream.js";
import { LaunchSkipped } from "./internal_errors.js";
import { fromMessage } from "./messages.js";
import type { IdleOutcome, LaunchOptions, Run } from "./types.js";

const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 30_000;
const MAX_BATCHED_CHARACTERS = 250_000;
const WHY_NO_RUNTIME = {
  no_store: "no runtime was launched, as the app has never been opened",
  app_open: "no runtime was launched, as the app is open",
  handed_over: "the runtime has stopped, as the app has opened",
};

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
  /** Offers and conditions that the runtime has not yet answered. */
  readonly #registering = new Set<Promise<unknown>>();
  /** Set while this is a background launch. Its runtime is never relaunched: the app may have the store. */
  #stopWatchdog?: () => void;
  /** Why a background launch has no runtime. */
  #outcome?: keyof typeof WHY_NO_RUNTIME;

  constructor(options: LaunchOptions) {
    this.#options = options;
    this.#current = this.#launch();
  }

  async open(): Promise<void> {
    try {
      const { control } = await this.#current;
      if (this.#options.background) this.#becomeBackground(control);
    } catch (error) {
      if (!(error instanceof LaunchSkipped)) throw error;
      this.#outcome = error.reason;
      return this.#closing.abort();
    }
    this.#supervised = this.#supervise();
  }

  async offer(offer: Offer): Promise<void> {
    await this.#register(({ host }) => host.offer(offer));
    this.#offers.push(offer);
  }

  async setCondition(name: string, holds: boolean): Promise<void> {
    await this.#register(({ control }) => control.call("SetCondition", { name, holds }));
    this.#conditions.set(name, holds);
  }

  async runUntilIdle(): Promise<IdleOutcome> {
    // The app need not have awaited its tasks and conditions, and one may follow from another.
    do {
      await Promise.allSettled(this.#registering);
      await nextTurn();
    } while (this.#registering.size > 0);
    let hasBegun = false;
    try {
      const { control } = await this.#ready();
      if (control.isAttached) return "app_open";
      this.#becomeBackground(control);
      hasBegun = true;
      const { handedOver } = (await control.call("RunUntilIdle", {})) as { handedOver: boolean };
      if (!handedOver || this.#closed) return this.#outcome ?? "idle";
      this.#outcome = "handed_over";
      void this.onTermination();
      return this.#outcome;
    } catch (error) {
      return hasBegun && this.#closed ? "idle" : this.#outcomeBehind(error);
    }
  }

  #becomeBackground({ stateFolder, pid }: ControlClient): void {
    this.#stopWatchdog ??= watchForAnotherRuntime(stateFolder, pid);
  }

  /** It does nothing in a background launch that has no runtime. */
  async #register(act: (launch: Launch) => Promise<unknown>): Promise<void> {
    const done = this.#withRetry(act).catch((error: unknown) => this.#outcomeBehind(error));
    this.#registering.add(done);
    await done.finally(() => this.#registering.delete(done));
  }

  /** Throws the error again, unless it is only because the app is open or has never been. */
  async #outcomeBehind(error: unknown): Promise<IdleOutcome> {
    if (!(error instanceof NotRunning)) throw error;
    if (this.#stopWatchdog && !this.#outcome) await this.#supervised;
    if (!this.#outcome) throw error;
    return this.#outcome;
  }

  /** For a call that changes something. It is never retried, since it may have taken effect. */
  async call<T>(name: string, request: object = {}): Promise<T> {
    return fromMessage(await (await this.#ready()).control.call(name, request)) as T;
  }

  /** Like `call`. A large request goes alone, since one that gRPC refuses would end the Host stream. */
  async submit(request: object): Promise<Run> {
    const size = JSON.stringify(request).length;
    if (size > MAX_BATCHED_CHARACTERS) return this.call("SubmitRun", request);
    return fromMessage(await (await this.#ready()).host.submit(request, size)) as Run;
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
      throw new NotRunning(this.#outcome ? WHY_NO_RUNTIME[this.#outcome] : "the runtime has been closed");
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
      if (launch && this.#stopWatchdog) return this.#endBackground(launch.control);
      if (performance.now() - began > MAX_BACKOFF_MS) backoff = FIRST_BACKOFF_MS;
      const stopped = launch?.control.close();
      if (signal.aborted) return stopped;
      this.#current = Promise.all([stopped, sleep(backoff, undefined, { signal })]).then(() => this.#launch());
    }
  }

  async #endBackground(control: ControlClient): Promise<void> {
    const wasClosed = this.#closing.signal.aborted;
    this.#closing.abort();
    if (wasClosed && !this.#outcome) this.#stopWatchdog?.();
    else exitIfStillExecuting();
    await control.close();
    // A runtime that stops unasked, and not by a crash, has made way for another.
    if (!wasClosed && control.hasExitedCleanly) this.#outcome = "handed_over";
  }
}
