import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { InvalidInput, MessageTimeout, RetryAfter, TimeoutError } from "quietwork";
import { folder, latch, limit, opened, when } from "./support.mjs";

const delays = [0.001];
const forever = () => new Promise(() => {});

// All cases share one runtime, since launching takes most of a test's time. It executes one run at a time.
test("long work", limit, async (t) => {
  const workspace = folder();
  const runtime = await opened(t, { workspace, concurrency: 1 });
  const { runs } = runtime;
  let count = 0;
  const start = async (...definition) => (await runtime.task(`task${++count}`, ...definition)).enqueue();
  const asks = (id, names) => when(runtime, id, (run) => run.state === "waiting" && `${run.awaitingMessages}` === names);
  /** Starts a run whose messages are all there before it begins. */
  async function startWith(messages, ...definition) {
    await runtime.pause();
    const handle = await start(...definition);
    for (const message of messages) await runs.send(handle.id, ...message);
    await runtime.resume();
    return handle;
  }

  await t.test("a run waits for a message, and a wrong one is refused", async () => {
    const { id, result } = await start((run) => run.receive("size", { type: "object", required: ["width"] }));
    const { task } = await asks(id, "size");
    assert.equal((await runtime.health()).tasks.find(({ name }) => name === task).waitingRuns, 1);
    await assert.rejects(runs.send(id, "size", {}), /waiting for another type of "size"/);
    await assert.rejects(runs.send(id, "size", { width: "x".repeat(1.1e6) }), InvalidInput);
    await runs.send(id, "size", { width: 3 });
    assert.deepEqual(await result(), { width: 3 });
    assert.equal((await runs.steps(id))[0].kind, "receive");
    await assert.rejects(runs.send(id, "size", { width: 4 }), /has finished/);
  });

  await t.test("a step that waits for a message is entered again", async () => {
    const { id, result } = await start((run) => run.step("ask", () => run.receive("m")));
    await asks(id, "m");
    await runs.send(id, "m", 1);
    assert.equal(await result(), 1);
  });

  await t.test("each type takes the first message that fits it", async () => {
    const values = [{}, [], "", 1.5, false, null, "left"];
    const types = [Boolean, Number, String, Array, Object, undefined];
    const { id, result } = await startWith(values.map((value) => ["m", value]), async (run) => {
      const got = [];
      for (const type of types) got.push(await run.receive("m", type));
      return got;
    });
    assert.deepEqual(await result(), [false, 1.5, "", [], {}, null]);
    const { sentMessages, unreadMessages } = await runs.get(id);
    assert.deepEqual([sentMessages, unreadMessages], [7, 1]);
  });

  await t.test("mistakes are refused", async () => {
    const { result } = await start(async (run) => {
      for (const rest of [[Date], [{ timeout: 1 }], [{ type: "bool" }], [String, "7d"], [String, { timout: 1 }]]) {
        await assert.rejects(async () => run.receive("m", ...rest), InvalidInput);
      }
      await assert.rejects(run.using({ timeout: "soon" }).step("s", String), InvalidInput);
    });
    await result();
    await assert.rejects(runtime.pause("task1"), InvalidInput);
    await assert.rejects(runtime.task("half", { version: 1.5 }, String), InvalidInput);
  });

  await t.test("a receive that times out is not retried", async () => {
    let thrown;
    const { id } = await start((run) => run.receive("m", String, { timeout: 0.01 }).catch((error) => {
      throw (thrown = error);
    }));
    const { state, attempts, error } = await runs.wait(id);
    assert.deepEqual([state, attempts], ["failed", 1]);
    assert.match(error, /no message "m" came in time/);
    assert.ok(thrown instanceof MessageTimeout && thrown instanceof TimeoutError);
  });

  const races = {
    "a race": (run) => Promise.race([run.receive("b"), run.receive("a")]),
    "a race of derived promises": (run) => Promise.any(["b", "a"].map((name) => run.receive(name).then((it) => it))),
    async "an aborted signal"(run) {
      const controller = new AbortController();
      const wrapped = async (name) => await run.receive(name, Number, { signal: controller.signal });
      return Promise.race([wrapped("b"), wrapped("a")]).finally(() => controller.abort());
    },
  };
  for (const [how, race] of Object.entries(races)) {
    await t.test(`after ${how}, the loser takes no message and a replay has the same winner`, async () => {
      const { id, result } = await startWith([["a", 1], ["b", 2], ["b", 3]], async (run) => {
        const winner = await race(run);
        await run.step("between", String);
        return [winner, await run.receive("b"), await run.receive("go"), await run.receive("b")];
      });
      await asks(id, "go");
      await runs.send(id, "go", "on");
      assert.deepEqual(await result(), [1, 2, "on", 3]);
    });
  }

  await t.test("a race that has to wait leaves only the next receive waiting", async () => {
    const { id, result } = await start(async (run) => [await races["a race"](run), await run.receive("b")]);
    await when(runtime, id, (run) => run.state === "waiting" && run.awaitingMessages.length === 2);
    await runs.send(id, "a", 1);
    await asks(id, "b");
    await runs.send(id, "b", 2);
    assert.deepEqual(await result(), [1, 2]);
  });

  await t.test("a loser that is raced again, or awaited, still gets its message", async () => {
    const { id, result } = await start(async (run) => {
      const [stop, other] = [run.receive("stop"), run.receive("other")];
      const awaited = (async () => await other)().catch(() => {});
      for (const n of [1, 2]) await Promise.race([stop, other, run.step("n", String, n)]);
      await run.step("between", String);
      return [await stop, await awaited, await Promise.all([run.receive("m"), run.receive("m")])];
    });
    await when(runtime, id, (run) => run.state === "waiting");
    for (const message of [["stop", 1], ["other", 2], ["m", 3], ["m", 4]]) await runs.send(id, ...message);
    assert.deepEqual(await result(), [1, 2, [3, 4]]);
  });

  for (const what of ["run", "task"]) {
    await t.test(`a paused ${what} stops before its next step`, async () => {
      const [began, gate, done] = [latch(), latch(), []];
      const work = (n) => done.push(n) && (began.open(), gate);
      const { id, result } = await start(async (run) => {
        for (const n of [1, 2]) await run.step("work", work, n);
      });
      const task = `task${count}`;
      await began;
      await (what === "run" ? runs.pause(id) : runtime.pause({ task }));
      gate.open();
      const { paused } = await when(runtime, id, (run) => run.state === "queued");
      const health = (await runtime.health()).tasks.find(({ name }) => name === task);
      assert.deepEqual([done, paused, health.paused], [[1], what === "run", what === "task"]);
      if (what === "run") assert.equal(health.pausedRuns, 1);
      await (what === "run" ? runs.resume(id) : runtime.resume({ task }));
      await result();
      assert.deepEqual([done, (await runs.get(id)).attempts], [[1, 2], 1]);
    });
  }

  await t.test("a step has retries of its own, and the task does not add to them", async () => {
    const tries = { flaky: 0, refused: 0, broken: 0 };
    const work = (name) => {
      if (++tries[name] < 3 || name !== "flaky") throw new RetryAfter(name, 0.001);
    };
    const { id } = await start(async (run) => {
      await run.using({ retry: { attempts: 5, delays } }).step("work", work, "flaky");
      await assert.rejects(run.using({ retry: { delays, on: () => false } }).step("work", work, "refused"));
      await run.using({ retry: { attempts: 2, delays } }).step("work", work, "broken");
    });
    const { state, attempts } = await runs.wait(id);
    assert.deepEqual([state, attempts, tries], ["failed", 1, { flaky: 3, refused: 1, broken: 2 }]);
    assert.match((await runs.log(id))[0].text, /Try 1 of step "work" failed: RetryAfter: flaky/);
  });

  await t.test("a long delay before a step's retry ends the attempt", async () => {
    const { id } = await start((run) => run.using({ retry: { delays: ["1h"] } }).step("work", () => null.x));
    await when(runtime, id, (run) => run.cause === "step_retry");
    await runs.cancel(id);
  });

  await t.test("a step that takes too long is aborted and tried again", async () => {
    const reasons = [];
    const { result } = await start(async (run) => {
      const slow = async () => reasons.length || (await once(run.signal, "abort"), reasons.push(run.signal.reason), forever());
      await run.using({ timeout: 0.02, retry: { delays } }).step("slow", slow);
      const outer = () => Promise.all([run.step("inner", forever), run.receive("never")]);
      await assert.rejects(run.using({ timeout: 0.02 }).step("outer", outer), /step "outer" took longer than 0.02s/);
      await run.defer(0.001); // This would never end if the inner step still counted as executing.
      return run.signal.aborted;
    });
    assert.equal(await result(), false);
    assert.ok(reasons.length === 1 && reasons[0] instanceof TimeoutError);
  });

  await t.test("a run that waits for a correction lets another run", async () => {
    const { id, result } = await start(async (run) => {
      const none = await run.waitForCorrection(0.001);
      await Promise.race([run.waitForCorrection(), run.step("wins", String)]);
      return [none, await run.waitForCorrection(), await run.step("gate", () => gate), await run.corrections()];
    });
    const gate = latch();
    await when(runtime, id, (run) => run.awaitingCorrection && run.steps === 1);
    assert.equal(await (await start(() => "ran")).result(), "ran");
    for (const text of ["one", "two", "three"]) assert.equal(await runs.correct(id, text), "queued");
    gate.open();
    assert.deepEqual(await result(), [null, "one", null, ["two", "three"]]);
  });

  await t.test("older runs are upgraded, and one that cannot be is kept until it gets new arguments", async () => {
    const old = await opened(t, { workspace });
    const task = await old.task("renamed", { needs: ["never"] }, () => {});
    const [good, bad] = [await task.submit({ dir: "a" }), await task.submit({})];
    await old.close();
    const upgrade = async (version, { dir }) => ({ folder: `${dir.toUpperCase()}${version}` });
    await runtime.task("renamed", { version: 2, upgrade }, (run, args) => args.folder);
    const { result, version } = await runs.wait(good.id);
    assert.deepEqual([good.version, version, result], [1, 2, "A1"]);
    const stuck = await when(runtime, bad.id, (run) => run.cause === "incompatible");
    assert.equal(stuck.state, "queued");
    assert.match(stuck.error, /toUpperCase/);
    await runs.retry(bad.id, { arguments: { folder: "b" } });
    assert.equal((await runs.wait(bad.id)).result, "b");
  });
});
