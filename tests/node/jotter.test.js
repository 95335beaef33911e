// The Electron tutorial's background work, against the real runtime.
import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { openJotter } from "./jotter.js";

const folder = join(mkdtempSync(join(tmpdir(), "jotter-")), "my notes");
const read = (...names) => readFileSync(join(folder, ...names), "utf8");
// Its export would outlast the test's time limit.
const ENDLESS = Array(2000).fill("Page").join("\n\n");

async function open() {
  const [latest, changes] = [{}, new EventEmitter()];
  const jotter = await openJotter(folder, (kind, value) => {
    latest[kind] = structuredClone(value); // As Electron sends it to a window.
    changes.emit("change");
  });
  async function until(kind, condition) {
    while (!(latest[kind] && condition(latest[kind]))) await once(changes, "change");
    return latest[kind];
  }
  return { jotter, until };
}

const hasRun = (name) => (health) =>
  health.tasks.some((task) => task.name === name && task.lastRun && task.status === "idle");

test("it saves, backs up, exports, cancels, and resumes after a quit", async (t) => {
  let { jotter, until } = await open();
  t.after(() => jotter.close());
  assert.equal(await jotter.load(), "Welcome");
  await until("health", hasRun("backup"));
  assert.equal(read("backups", readdirSync(join(folder, "backups"))[0]), "Welcome");

  await jotter.edit(ENDLESS);
  await until("health", hasRun("save"));
  assert.equal(read("jotter.txt"), ENDLESS);

  await jotter.export();
  const first = await until("run", (run) => run.progress?.total === 2000);
  assert.equal(await jotter.cancel(), 1);
  await until("run", (run) => run.state === "cancelled");

  await jotter.export();
  const second = await until("run", (run) => run.id !== first.id && run.steps >= 2);
  await jotter.edit("Two, café");
  await jotter.close();
  rmSync(join(folder, "export", "page-1.txt"));

  ({ jotter, until } = await open());
  assert.equal(await jotter.load(), "Two, café");
  const { steps } = await until("run", (run) => run.id === second.id);
  await until("run", (run) => run.steps > steps);
  assert.equal(read("export", `page-${steps}.txt`), "Page");
  assert.equal(existsSync(join(folder, "export", "page-1.txt")), false);
  await jotter.cancel();
  await until("run", (run) => run.state === "cancelled");

  await jotter.export();
  assert.equal((await until("run", (run) => run.state === "completed")).result, join(folder, "export"));
  assert.equal(read("export", "page-1.txt"), "Two, café");
});
