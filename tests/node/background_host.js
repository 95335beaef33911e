// An app's background launch. Usage: node background_host.js WORKSPACE HOW_ITS_STEP_WAITS
import { writeSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { launch } from "quietwork";
import { command } from "./support.mjs";

const [workspace, how] = process.argv.slice(2);
const runtime = await launch({ workspace, command, notes: false });
const waits = {
  "heeds its signal": (run) => sleep(600_000, null, { signal: run.signal }),
  "ignores its signal": () => sleep(600_000),
  "blocks the event loop": () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0),
};
runtime.task("work", async (run) => {
  await run.step("first", () => "background");
  await run.step("second", () => (writeSync(1, "waiting\n"), waits[how](run)));
});
console.log(await runtime.runUntilIdle());
await runtime.close();
console.log("closed");
