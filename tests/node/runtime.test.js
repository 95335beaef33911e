import assert from "node:assert/strict";
import { once } from "node:events";
import { join } from "node:path";
import { test } from "node:test";
import { ChannelFull, InvalidInput, launch, NotFound, NotRunning, TimeoutError } from "quietwork";
import { command, folder, latch, limit, opened } from "./support.mjs";

test("JavaScript tasks have the same features as Python tasks", limit, async (t) => {
  const runtime = await opened(t);
  const { runs, schedules } = runtime;
  const finished = async (task, ...given) => runs.wait((await task.submit(...given)).id);

  const plain = await runtime.task("plain", (run, { n }) => n);
  const together = await Promise.allSettled([
    plain.submit({ n: 0 }, { delay: "soon" }),
    runs.submit("unknown"),
    plain.submit({ n: "x".repeat(40_000_000) }),
    ...Array.from({ length: 250 }, (_, n) => plain.submit({ n })),
  ]);
  const [badDelay, unknown, huge] = together.splice(0, 3).map(({ reason }) => reason);
  assert.ok(badDelay instanceof InvalidInput && unknown instanceof NotFound && huge);
  together.forEach(({ value }, n) => assert.deepEqual(value.arguments, { n }));

  const echo = await runtime.task("echo", { retry: { delays: [0.01] } }, (run, args) => {
    if (run.attempt === 1) throw new RangeError("not yet");
    run.log("é");
    run.progress(1, 2, "half");
    run.section("summary", "All");
    return { ...args, ...run.settings };
  });
  const run = await finished(echo, { run: 1 }, { labels: { aJson: "x" }, settings: { dpi: 3 } });
  assert.deepEqual([run.state, run.attempts, run.result], ["completed", 2, { run: 1, dpi: 3 }]);
  assert.deepEqual([run.progress, run.labels], [{ done: 1, total: 2, message: "half" }, { aJson: "x" }]);
  assert.equal(run.failures[0].error, "ExecutionFailed: RangeError: not yet");
  assert.ok(run.endedAt >= run.createdAt && run.createdAt instanceof Date);
  assert.deepEqual([(await runs.log(run.id))[0].text, await runs.section(run.id, "summary")], ["é", "All"]);

  const odd = await runtime.task("odd", (run, { how }) =>
    ({ skip: () => run.skip(), big: () => "x".repeat(5e6), bigint: () => 1n, throws: () => null.x })[how](),
  );
  for (const [how, state] of Object.entries({ skip: "skipped", big: "failed", bigint: "failed", throws: "failed" })) {
    const ended = await finished(odd, { how });
    assert.deepEqual([ended.state, ended.attempts], [state, 1]);
  }

  let began = latch();
  const aborted = latch();
  const slow = await runtime.task("slow", { timeout: "1h" }, async (run) => {
    began.open();
    aborted.open(await once(run.signal, "abort"));
    return "too late";
  });
  const { id } = await slow.submit();
  await began;
  await assert.rejects(runs.wait(id, { timeout: 0.01 }), TimeoutError);
  await runs.cancel(id);
  await aborted;
  assert.deepEqual([(await runs.wait(id)).state, (await runs.get(id)).result], ["cancelled", null]);
  const late = await runtime.task("late", { timeout: "300ms" }, (run) => once(run.signal, "abort"));
  assert.equal((await finished(late)).state, "timed_out");

  const parent = await runtime.task("parent", async () => (await finished(echo)).state);
  const parents = await Promise.all(Array.from({ length: 6 }, () => finished(parent)));
  assert.deepEqual(new Set(parents.map((each) => each.result)), new Set(["completed"]));
  assert.equal((await runs.list({ task: "parent", state: "completed", limit: 2000 })).length, 6);

  began = latch();
  await runtime.task("tidy", { schedule: { every: "1h" } }, (run) => began.open(run.slot));
  assert.ok((await began) instanceof Date);
  assert.match((await runtime.why("tidy")).summary, /Every 1h/);
  const weekly = await schedules.create("echo", { cron: "0 9 * * MON", zone: "UTC" }, { a: 1 });
  assert.equal(weekly.nextSlots[0].getUTCDay(), 1);
  const at = new Date("2999-01-01T00:00:00Z");
  assert.deepEqual((await schedules.update(weekly.id, { cadence: { once: at } })).cadence, { once: at });
  assert.deepEqual((await runs.wait((await schedules.runNow(weekly.id)).id)).result, { a: 1 });

  const [batch, overflow] = [latch(), latch()];
  const options = { debounce: "1h", capacity: 2, onOverflow: overflow.open };
  const save = await runtime.onEvents("save", options, batch.open);
  await runtime.pause();
  await Promise.all(["a", { b: 1 }, "a"].map(save.trySend));
  await assert.rejects(save.trySend("c"), ChannelFull);
  await runtime.resume();
  assert.deepEqual(await batch, ["a", { b: 1 }]);
  await overflow;

  await assert.rejects(runs.submit("ecko"), (e) => e instanceof NotFound && /"echo"/.test(e.message));
  await assert.rejects(runtime.task("echo", () => {}), /registered already/);
  await assert.rejects(runtime.task("x", { timeout: "soon" }, () => {}), InvalidInput);
  await assert.rejects(runtime.task("x", { timeOut: "1s" }, () => {}), /no option "timeOut"/);
  await assert.rejects(runtime.call("ListFindings"), /no workspace/);
});

test("a runtime that dies is started again, and a late answer changes nothing", limit, async (t) => {
  const runtime = await opened(t);
  const [began, again] = [latch(), latch()];
  let calls = 0;
  const task = await runtime.task("export", async (run) => {
    if (++calls > 1) return again.open() ?? "second";
    began.open();
    await once(run.signal, "abort");
    await again;
    return "first";
  });
  const { id } = await task.submit();
  const waiting = runtime.runs.wait(id);
  await began;
  const before = runtime.pid;
  process.kill(before, "SIGKILL");
  const run = await waiting;
  assert.deepEqual([run.result, run.crashes], ["second", 1]);
  assert.notEqual(runtime.pid, before);
  await runtime.close();
  assert.throws(() => process.kill(runtime.pid, 0), /ESRCH/);
  await assert.rejects(runtime.health(), NotRunning);
});

test("a second host attaches, and its runs wait until their task is registered again", limit, async (t) => {
  const workspace = folder();
  const first = await opened(t, { workspace, notes: true });
  const second = await opened(t, { workspace });
  assert.equal(second.pid, first.pid);
  const began = latch();
  const task = await second.task("export", (run) => began.open() ?? once(run.signal, "abort"));
  const { id } = await task.submit();
  await began;
  await second.close();
  for await (const run of first.runs.watch(id)) if (run.state === "queued") break;
  await first.task("export", () => "done");
  const run = await first.runs.wait(id);
  assert.deepEqual([run.result, run.attempts, run.crashes], ["done", 1, 0]);
  assert.deepEqual((await first.call("ListFindings")).findings, []);
});

test("a launch that fails says why", limit, async () => {
  const missing = join(folder(), "gone");
  await assert.rejects(launch({ workspace: missing, command }), /gone does not exist/);
  await assert.rejects(launch({ workspace: folder(), command: [missing] }), /cannot be started/);
});

test("a submit that is not awaited is stored even if the app closes at once", limit, async (t) => {
  const runtime = await opened(t);
  const task = await runtime.task("later", { needs: ["never"] }, () => {});
  const submitted = task.submit();
  await runtime.close();
  assert.equal((await submitted).state, "queued");
});
