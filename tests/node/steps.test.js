import assert from "node:assert/strict";
import { execSync, spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { rm } from "node:fs/promises";
import { createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { InvalidInput, RetryAfter, RunFailed, TimeoutError } from "quietwork";
import { offerImport } from "./importer.mjs";
import { folder, latch, limit, opened, when } from "./support.mjs";

const retry = { delays: [0.001] };
const resultOf = async (task, args) => (await task.enqueue(args)).result();

// All cases share one runtime, since launching takes most of a test's time. It executes one run at a time.
test("steps, children and events survive retries, kills and quits", limit, async (t) => {
  const workspace = folder();
  const runtime = await opened(t, { workspace, concurrency: 1 });
  const { runs, conditions, schedules } = runtime;
  const never = await runtime.task("never", { needs: ["never"] }, () => {});

  await t.test("a retry gets back the steps that finished, as JSON", async () => {
    const [done, seen] = [[], []];
    const task = await runtime.task("steps", { retry }, async (run) => {
      const note = (what) => done.push(what) && what;
      seen.push([await run.step("date", () => new Date(0)), await run.step("nothing", () => {})]);
      const outer = await run.step("outer", async () => `${await run.step("n", note, "inner")}!`);
      const both = await Promise.all(["a", "b"].map((what) => run.step("n", note, what)));
      await run.step("flaky", () => note("flaky") && run.attempt === 1 && null.x);
      return [outer, ...both];
    });
    const handle = await task.enqueue();
    assert.deepEqual(await handle.result(), ["inner!", "a", "b"]);
    assert.deepEqual(done, ["inner", "a", "b", "flaky", "flaky"]);
    assert.deepEqual(seen, Array(2).fill(["1970-01-01T00:00:00.000Z", null]));
    const [{ at, ...step }] = await runs.steps(handle.id, { offset: 3, limit: 1 });
    assert.deepEqual(step, { offset: 3, kind: "step", name: "outer", result: "inner!" });
    assert.deepEqual([at instanceof Date, (await runs.get(handle.id)).steps], [true, 7]);
  });

  await t.test("a result that cannot be stored fails the run at once, and names the step", async () => {
    const results = { bigint: 1n, long: "x".repeat(17e6), wide: "é".repeat(9e6) };
    const task = await runtime.task("unfit", { retry }, (run, { how }) => run.step(how, () => results[how]));
    for (const how of Object.keys(results)) {
      const error = await resultOf(task, { how }).catch((thrown) => thrown);
      assert.ok(error instanceof RunFailed);
      assert.match(error.message, new RegExp(`failed: .*the result of step "${how}"`));
      assert.deepEqual([error.run.attempts, error.run.steps], [1, 0]);
    }
  });

  await t.test("a call that a replay could get wrong is refused at once", async () => {
    const mistakes = {
      closures: (run) => Promise.all(["a", "b"].map((file) => run.step("upload", () => file))),
      clients: (run) => Promise.all([new WeakMap(), new WeakMap()].map((it) => run.step("upload", String, it))),
      modifies: (run) => run.step("upload", (list) => list.push(1), []),
    };
    const task = await runtime.task("mistaken", { retry }, (run, { how }) => mistakes[how](run));
    for (const how of Object.keys(mistakes)) {
      const { run } = await resultOf(task, { how }).catch((error) => error);
      assert.match(run.error, /InvalidInput: step "upload": .*(Pass the item|has modified)/);
      assert.equal(run.attempts, 1);
    }
  });

  await t.test("a caught error is thrown again with its class, which must be built in or listed", async () => {
    class Refused extends Error {
      status = 404;
      response = new Response("", { status: 404 });
    }
    const throwers = {
      own: () => Promise.reject(new Refused("no", { cause: new RangeError("far") })),
      system: () => readFileSync("missing"),
      abort: () => sleep(1, null, { signal: AbortSignal.abort() }),
      timeout: () => Promise.reject(new DOMException("slow", "TimeoutError")),
      folder: () => rm(workspace),
      command: () => execSync("echo locked >&2; exit 3", { stdio: "pipe" }),
      text: () => Promise.reject("text"),
    };
    const seen = [];
    const catchAll = async (run) => {
      const errors = await Promise.all(Object.entries(throwers).map(([name, work]) => run.step(name, work).catch((e) => e)));
      const facts = (e) => [e instanceof Refused, e instanceof DOMException, e.name, e.message ?? e, e.code, e.status, e.response?.status, String(e.cause), String(e.stderr)];
      seen.push(errors.map(facts));
      await run.defer(0.001);
    };
    await resultOf(await runtime.task("listed", { errors: [Refused] }, catchAll));
    assert.deepEqual(seen, [seen[0], seen[0]]);
    await assert.rejects(resultOf(await runtime.task("unlisted", catchAll)), /step "own" threw a Refused.*`errors`/);
  });

  await t.test("defer ends a task function that awaits its jobs in turn, or awaits something else", async () => {
    const task = await runtime.task("jobs", async (run) => {
      const upload = ({ file }) => file;
      const jobs = ["a", "b"].map(async (file) => {
        const result = await run.step("upload", upload, { file, onProgress() {} });
        return run.defer(0.001).then(() => result);
      });
      await new Promise((resolve) => jobs[0].then(resolve, () => {}));
      return [await jobs[0], await jobs[1]];
    });
    const testRunners = process.listeners("unhandledRejection"); // Without them, Node would exit.
    for (const listener of testRunners.slice(0, 1)) process.off("unhandledRejection", listener);
    assert.deepEqual(await resultOf(task), ["a", "b"]);
    process.on("unhandledRejection", testRunners[0]);
  });

  await t.test("a failure is transient by its code or status, and may say how long to wait", async () => {
    const server = createServer().listen(0, "127.0.0.1");
    await once(server, "listening");
    const closed = `http://127.0.0.1:${server.address().port}`;
    await once(server.close(), "close");
    const response = new Response("", { status: 429, headers: { "Retry-After": "600" } });
    const failures = {
      words: [() => Promise.reject(new Error("row 503: password reset")), undefined],
      fetch: [() => fetch(closed), 1],
      header: [() => Promise.reject(Object.assign(new Error("no"), { response })), 600],
      asked: [() => Promise.reject(new RetryAfter("later", 60)), 60],
    };
    const task = await runtime.task("transient", (run, { how }) => failures[how][0]());
    for (const [how, [, seconds]] of Object.entries(failures)) {
      const run = await when(runtime, (await task.enqueue({ how })).id, ({ error }) => error);
      assert.equal(run.dueAt && Math.round((run.dueAt - run.failures[0].at) / 1000), seconds);
      await runs.cancel(run.id);
    }
  });

  await t.test("half an emoji is logged as a replacement character", async () => {
    const task = await runtime.task("cut", (run) => run.log("Hi 😀".slice(0, 4)));
    const { id } = await runs.wait((await task.submit()).id);
    assert.equal((await runs.log(id))[0].text, "Hi \uFFFD");
  });

  await t.test("one bad event loses only itself, and onOverflow is called", async () => {
    const [rescanned, delivered] = [latch(), []];
    const options = { debounce: "1h", capacity: 3, onOverflow: rescanned.open };
    const index = await runtime.onEvents("index", options, (pages) => delivered.push(...pages.map((page) => page.name)));
    await Promise.all([{ name: "a" }, null, { name: "b" }].map(index.trySend));
    await rescanned;
    assert.deepEqual(delivered, ["a", "b"]);
    assert.match((await runtime.health()).warnings.map(({ message }) => message).join(), /"index" has lost 1 event/);
  });

  await t.test("a step of 15 MB is stored, and steps are matched by the values of their arguments", async () => {
    let calls = 0;
    const large = () => ++calls && "x".repeat(15e6);
    const task = await runtime.task("large", { retry }, async (run) => {
      const [set, fields] = run.attempt === 1 ? [new Set("ab"), { a: 1, b: 2 }] : [new Set("ba"), { b: 2, a: 1 }];
      const text = await run.step("large", large, set, fields, Buffer.from("x"), new Date(0), run);
      return run.attempt === 1 ? null.x : text.length;
    });
    assert.deepEqual([await resultOf(task), calls], [15e6, 1]);
  });

  await t.test("a step that ends after a cancel is not stored, and children are cancelled", async () => {
    const began = latch();
    let halves = 0;
    const task = await runtime.task("cancelled", async (run) => {
      const child = await run.spawn(never);
      return run.step("half", async () => {
        if (++halves > 1) return "whole";
        run.step("not awaited", () => once(run.signal, "abort")); // Its rejection must not end Node.
        await (began.open(child) ?? once(run.signal, "abort"));
        return "half";
      });
    });
    const handle = await task.enqueue();
    const child = await began;
    await assert.rejects(child.result({ timeout: 0.01 }), TimeoutError);
    await runs.cancel(handle.id);
    await assert.rejects(child.result(), /"never" was cancelled/);
    await runs.retry(handle.id);
    assert.equal(await handle.result(), "whole");
  });

  await t.test("a parent that waits does not count toward concurrency, and receives a child's failure", async () => {
    const half = await runtime.task("half", (run, { n }) => (n % 2 ? null.x : n / 2));
    const task = await runtime.task("parent", async (run) => {
      const even = await run.spawn(half.using({ title: "Even" }), { n: 4 });
      const odd = await run.spawn(half, { n: 3 });
      const failure = await odd.result().catch((error) => error.run.state);
      const refusals = [
        run.spawn(half.using({ dedupeKey: "x" }), { n: 2 }),
        run.spawn(half, { n: "x".repeat(4e7) }),
        run.spawn("half"),
        run.step("called", 3),
        run.defer("soon"),
      ];
      await Promise.all(refusals.map((refusal) => assert.rejects(refusal, InvalidInput)));
      return [await even.result(), failure, await resultOf(half, { n: 8 })];
    });
    const handle = await task.enqueue();
    assert.deepEqual(await handle.result(), [2, "failed", 4]);
    assert.deepEqual((await runs.list({ parent: handle.id })).map((run) => run.title), ["half: 3", "Even"]);
    assert.throws(() => half.using({ priorty: 1 }), /no option "priorty"/);
  });

  await t.test("defer ends the attempt, even if the task function catches it", async () => {
    let [attempts, steps] = [0, 0];
    const task = await runtime.task("deferring", async (run, { delay }) => {
      attempts++;
      await run.step("once", () => ++steps);
      return run.defer(delay).then(() => "after", () => "caught");
    });
    assert.deepEqual([await resultOf(task, { delay: 0.001 }), attempts, steps], ["after", 2, 1]);
    const { id } = await task.enqueue({ delay: "1h" });
    const run = await when(runtime, id, ({ cause }) => cause === "deferred");
    assert.deepEqual([run.state, run.attempts, /defer/.test(run.waitsFor)], ["queued", 0, true]);
  });

  await t.test("conditions and rate limits delay runs, and a duplicate replaces a queued run", async () => {
    const task = await runtime.task("upload", { needs: ["onlineMs"], rateLimit: "1/1h" }, (run, { n }) => n);
    const latest = task.using({ dedupeKey: "all" }).using({ onDuplicate: "replace" });
    const [first, second] = [await latest.enqueue({ n: 1 }), await latest.enqueue({ n: 2 })];
    assert.equal(second.id, first.id);
    assert.match((await runs.get(first.id)).waitsFor, /the condition .*onlineMs/);
    const health = await runtime.health();
    assert.match(health.tasks.find(({ name }) => name === "upload").waitsFor, /onlineMs/);
    assert.equal(health.conditions.onlineMs, false);
    await conditions.set("onlineMs", true);
    assert.equal(await first.result(), 2);
    for (const holds of [true, false, true]) void conditions.set("flapping", holds);
    assert.deepEqual([await conditions.get("flapping"), await conditions.get("unset")], [true, false]);
    const { id } = await task.enqueue({ n: 3 });
    for await (const { tasks } of runtime.watchHealth()) {
      if (/rate limit/.test(tasks.find(({ name }) => name === "upload").waitsFor)) break;
    }
    assert.match((await runs.get(id)).waitsFor, /rate limit/);
    await assert.rejects(conditions.set("", true), InvalidInput);
    await assert.rejects(conditions.set("online", "yes"), InvalidInput);
    await assert.rejects(runtime.task("x", { needs: "online" }, () => {}), InvalidInput);
    await assert.rejects(runtime.task("x", { rateLimit: "often" }, () => {}), InvalidInput);
  });

  await t.test("start and end bound a schedule", async () => {
    const [start, next, end] = ["00:00", "01:00", "01:30"].map((at) => new Date(`2999-01-01T${at}Z`));
    const { cadence, nextSlots } = await schedules.create("never", { every: "1h", start, end });
    assert.deepEqual([cadence.start, cadence.end, nextSlots], [start, end, [start, next]]);
    assert.deepEqual(await schedules.preview({ cron: "30 0 * * *", zone: "UTC", start, end }), [
      new Date("2999-01-01T00:30Z"),
    ]);
    await assert.rejects(schedules.preview({ every: "1h", start: "soon" }), /start: expected a Date/);
  });

  await t.test("a killed host, and then a killed runtime, repeat no step and no child", async () => {
    const program = fileURLToPath(new URL("importer.mjs", import.meta.url));
    const host = spawn(process.execPath, [program, "--die", workspace], { stdio: "inherit" });
    await once(host, "exit");
    const cut = await when(runtime, "import", ({ state }) => state === "queued");
    assert.deepEqual([cut.steps, cut.children], [4, 2]);

    await conditions.set("awake", true); // The children that follow need it after the restart too.
    const first = runtime.pid;
    await offerImport(runtime, workspace, async (n, run) => {
      if (n < 4 || runtime.pid !== first) return;
      process.kill(first, "SIGKILL");
      await once(run.signal, "abort");
      run.signal.throwIfAborted();
    });
    const run = await runs.wait("import");
    assert.deepEqual([run.result, run.children, run.crashes], [[10, 20, 30, 40], 4, 2]);
    assert.equal(readFileSync(join(workspace, "copied"), "utf8"), "1234");
    assert.equal((await runs.list({ task: "thumbnail" })).length, 4);
  });

  await t.test("close flushes events and uses up no attempt, whether it attached or launched", async () => {
    for (const [name, host] of Object.entries({ attached: await opened(t, { workspace }), launched: runtime })) {
      const [began, batches] = [latch(), []];
      const slow = await host.task(`slow ${name}`, async (run) => {
        await (began.open() ?? once(run.signal, "abort"));
        throw run.signal.reason;
      });
      const flush = { debounce: "1h" };
      const save = await host.onEvents(`save ${name}`, flush, (events) => batches.push(events));
      const drop = await host.onEvents(`drop ${name}`, { debounce: "1h", onShutdown: "drop" }, (events) => batches.push(events));
      const { id } = await slow.enqueue();
      await Promise.all([began, drop.trySend("dropped"), save.trySend("a")]);
      await Promise.all([save.trySend("b"), host.close()]);
      assert.deepEqual(batches, [["a", "b"]]);
      if (host === runtime) break;
      const run = await when(runtime, id, ({ state }) => state === "queued");
      assert.deepEqual([run.attempts, run.failures], [0, []]);
    }
  });
});
