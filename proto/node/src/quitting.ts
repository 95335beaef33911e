/** Letting the runtime know that this process is quitting, so that it blames no run for a crash. */

import { randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { isInATask } from "./steps.js";

const SIGNALS = ["SIGTERM", "SIGHUP", "SIGINT"] as const;

/** For each open host: its quit file, and what closes its runtime. */
const hosts = new Map<string, () => Promise<void>>();

export function watchForQuit(
  folder: string,
  close: () => Promise<void>,
): { quitFile: string; stop: () => void } {
  const quitFile = join(folder, `${randomUUID()}.quit`);
  if (hosts.size === 0) {
    process.on("exit", onExit);
    // First and once, so that other listeners do not take this for the app's own handler.
    for (const signal of SIGNALS) process.prependOnceListener(signal, onSignal);
  }
  hosts.set(quitFile, close);
  const stop = (): void => {
    hosts.delete(quitFile);
    if (hosts.size > 0) return;
    process.off("exit", onExit);
    for (const signal of SIGNALS) process.off(signal, onSignal);
  };
  return { quitFile, stop };
}

function onExit(code: number): void {
  if (code === 0 && !isInATask()) markQuit();
}

/** If the app has no handler, events are flushed, and then the signal does what it would have. */
function onSignal(signal: NodeJS.Signals): void {
  if (process.listenerCount(signal) > 0) return markQuit();
  const closing = [...hosts.values()].map((close) => close());
  void Promise.allSettled(closing).then(() => process.kill(process.pid, signal));
}

/** A file, as nothing can be sent once the process is exiting. */
function markQuit(): void {
  for (const quitFile of hosts.keys()) {
    try {
      writeFileSync(quitFile, "");
    } catch {
      continue; // Then it counts as a crash.
    }
  }
}
