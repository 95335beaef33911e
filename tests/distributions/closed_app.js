// An app with two schedules. closed_app.py is its twin, and test_cron.py says how both are used.
import { appendFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { Background, launch } from "quietwork";

const [mode, id] = process.argv.slice(2);
const log = (what) => appendFileSync("steps.log", `${mode} ${what} ${process.pid}\n`);
const schedule = { every: "1h", initialDelay: "5s" };

async function copy(part) {
  log(part);
  if (mode === "--background" && part === 2) await sleep(600_000); // It ignores `run.signal`.
}

const runtime = await launch({ workspace: ".", notes: false });
const registered = [
  runtime.task("tidy", { schedule }, () => log("tidy")),
  runtime.task("backup", { schedule }, async (run) => {
    for (const part of [0, 1, 2, 3]) await run.step("copy", copy, part);
  }),
];
if (mode === "--background") console.log(await runtime.runUntilIdle());
await Promise.all(registered);
for (const task of mode === "--open" ? ["tidy", "backup"] : []) {
  const [{ id }] = await runtime.runs.list({ task });
  const { state, attempts, crashes, ranInBackground } = await runtime.runs.wait(id);
  console.log(JSON.stringify([task, state, attempts, crashes, ranInBackground]));
}
await runtime.close();

const background = new Background(id ?? "unused", [process.execPath, process.argv[1], "--background"], { every: "1m" });
if (mode === "--enable") await background.enable();
if (mode === "--disable") await background.disable();
