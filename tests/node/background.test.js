// Working while the app is closed. tests/distributions has the same under the real cron.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { NotRunning } from "quietwork";
import { folder, latch, limit, opened } from "./support.mjs";

/** A workspace whose app was closed with a run of "work" still queued. */
async function closedWithWork(t) {
  const workspace = folder();
  const app = await opened(t, { workspace });
  const { id } = await (await app.task("work", { needs: ["online"] }, () => {})).enqueue();
  await app.close();
  return { workspace, id };
}

test("it executes what is due, even if nothing was awaited", limit, async (t) => {
  const { workspace, id } = await closedWithWork(t);
  const runtime = await opened(t, { workspace, background: true });
  runtime.task("work", { needs: ["online"] }, () => "done");
  runtime.task("tidy", { schedule: { every: "1h" } }, () => {});
  runtime.conditions.set("online", false);
  runtime.conditions.set("online", true);
  assert.equal(await runtime.runUntilIdle(), "idle");
  const { result, ranInBackground } = await runtime.runs.get(id);
  assert.deepEqual([result, ranInBackground], ["done", true]);
  assert.equal((await runtime.runs.list({ task: "tidy" }))[0].state, "completed");
});

test("with no store, or with the app open, it does nothing", limit, async (t) => {
  const workspace = folder();
  async function outcome() {
    const runtime = await opened(t, { workspace, background: true });
    await runtime.task("work", { schedule: { every: "1h" } }, assert.fail);
    await runtime.onEvents("save", assert.fail);
    await runtime.conditions.set("online", true);
    for await (const health of runtime.watchHealth()) assert.fail(health);
    await assert.rejects(runtime.runs.list(), NotRunning);
    return runtime.runUntilIdle();
  }
  assert.equal(await outcome(), "no_store");
  const app = await opened(t, { workspace });
  assert.equal(await outcome(), "app_open");
  assert.equal(await (await opened(t, { workspace })).runUntilIdle(), "app_open");
  assert.equal((await opened(t, { workspace })).pid, app.pid);
});

test("an app that opens before runUntilIdle is called keeps the workspace", limit, async (t) => {
  const { workspace } = await closedWithWork(t);
  const background = await opened(t, { workspace, background: true });
  const app = await opened(t, { workspace });
  await background.task("work", assert.fail);
  assert.equal(await background.runUntilIdle(), "handed_over");
  assert.notEqual(background.pid, app.pid);
});

test("a runtime that dies in the background is an error, and is not relaunched", limit, async (t) => {
  const runtime = await opened(t, { workspace: (await closedWithWork(t)).workspace, background: true });
  const started = latch();
  await runtime.task("work", (run) => (started.open(), once(run.signal, "abort")));
  const outcome = runtime.runUntilIdle();
  await started;
  process.kill(runtime.pid, "SIGKILL");
  await assert.rejects(outcome, NotRunning);
});

for (const [how, printed] of [
  ["heeds its signal", /handed_over\nclosed\n$/],
  ["ignores its signal", /handed_over\n/],
  ["blocks the event loop", /waiting\n$/],
]) {
  test(`the app takes over a run whose step ${how}, and the background process ends`, limit, async (t) => {
    const { workspace, id } = await closedWithWork(t);
    const script = fileURLToPath(new URL("background_host.mjs", import.meta.url));
    const env = { ...process.env, QUIETWORK_BACKGROUND: "1" };
    const child = spawn(process.execPath, [script, workspace, how], { env, stdio: ["ignore", "pipe", "inherit"] });
    t.after(() => child.kill("SIGKILL"));
    const ended = once(child, "close");
    let output = "";
    await once(child.stdout.on("data", (data) => (output += data)), "data");

    const app = await opened(t, { workspace });
    await app.task("work", async (run) => [await run.step("first", () => "app"), await run.step("second", () => "app")]);
    const { result, attempts, crashes } = await app.runs.wait(id);
    assert.deepEqual([result, attempts, crashes], [["background", "app"], 1, 0]);
    await ended;
    assert.match(output, printed);
  });
}
