/**
 * Ending a background process whose app has opened. Nothing can interrupt a task function, so one that
 * ignores its signal would go on beside the app's own execution of the same step.
 */

import { join } from "node:path";
import { Worker } from "node:worker_threads";

/** How long aborted functions have to stop. It is short, because the app is about to have the store. */
const GRACE_MS = 20;
const CHECK_EVERY_MS = 25;

/** How many task functions and steps are executing in this process. */
const executing = new Int32Array(new SharedArrayBuffer(4));

export async function counted<T>(work: () => T): Promise<Awaited<T>> {
  Atomics.add(executing, 0, 1);
  try {
    return await work();
  } finally {
    Atomics.sub(executing, 0, 1);
  }
}

export function exitIfStillExecuting(): void {
  setTimeout(() => Atomics.load(executing, 0) && process.exit(), GRACE_MS).unref();
}

const WATCHDOG = `
  const { file, pid, executing } = require("node:worker_threads").workerData;
  setInterval(() => {
    if (!Atomics.load(executing, 0)) return;
    try {
      if (JSON.parse(require("node:fs").readFileSync(file)).pid !== pid) process.kill(process.pid, "SIGKILL");
    } catch {} // Between two runtimes there is no file.
  }, ${CHECK_EVERY_MS});
`;

/**
 * For a function that blocks the event loop: a thread kills this process once a runtime other than `pid`
 * has the workspace. It returns a function that ends the watch.
 */
export function watchForAnotherRuntime(stateFolder: string, pid: number): () => void {
  const workerData = { file: join(stateFolder, "endpoint.json"), pid, executing };
  const worker = new Worker(WATCHDOG, { eval: true, execArgv: [], workerData });
  worker.on("error", () => {}).unref();
  return () => void worker.terminate();
}
