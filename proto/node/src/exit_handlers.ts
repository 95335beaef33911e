/** Handlers for exit and signals. They tell the runtime that this process quit and did not crash. */

import { randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { isInATask } from "./steps.js";

const SIGNALS = ["SIGTERM", "SIGHUP", "SIGINT"] as const;

/** Maps each open Host stream's quit file to the function that closes its runtime. */
const hosts = new Map<string, () => Promise<void>>();

export function watchForQuit(
  folder: string,
  close: () => Promise<void>,
): { quitFile: string; stop: () => void } {
  const quitFile = join(folder, `${randomUUID()}.quit`);
  if (hosts.size === 0) {
    process.on("exit", onExit);
    // It runs first and removes itself, so that no other listener mistakes it for the app's handler.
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

/** If the app has no handler, events are flushed, and then the signal is raised again. */
function onSignal(signal: NodeJS.Signals): void {
  if (process.listenerCount(signal) > 0) return markQuit();
  const closing = [...hosts.values()].map((close) => close());
  void Promise.allSettled(closing).then(() => process.kill(process.pid, signal));
}

/** Writes the quit files, since no message can be sent once the process is exiting. */
function markQuit(): void {
  for (const quitFile of hosts.keys()) {
    try {
      writeFileSync(quitFile, "");
    } catch {
      continue; // Without the file, the runtime counts this exit as a crash.
    }
  }
}
