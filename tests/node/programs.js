// Executes the programs of support/random_programs.py: programs.js FILE. It prints how their runs ended.
import { randomUUID } from "node:crypto";
import { appendFileSync, readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { launch, RunFailed } from "quietwork";

const { workspace, command, runs, quits, failing } = JSON.parse(readFileSync(process.argv[2], "utf8"));

class Broken extends Error {
  constructor(place, token) {
    super(`${place} ${token}`);
    Object.assign(this, { place, token });
  }
}

const note = (ledger, ...words) => appendFileSync(ledger, `${words.join(" ")}\n`);

async function work(ledger, place, chance, delay, announce = true) {
  if (delay) await sleep(1000 * delay);
  // An aborted function keeps running, and the runtime is not responsible for what it does then.
  if (announce && !delay) note(ledger, "began", place);
  if (Math.random() < chance) throw new Broken(place, randomUUID());
  return [place, randomUUID()];
}

function interpreter(run, child, ledger) {
  async function seen(place, call, expected = place) {
    let got, token, error;
    try {
      [got, token] = await call;
    } catch (thrown) {
      if (!(thrown instanceof Broken || thrown instanceof RunFailed)) throw thrown;
      error = thrown;
      [got, token] = error instanceof Broken ? [error.place, error.token] : error.run.error.split(" ").slice(-2);
    }
    if (got !== expected) note(ledger, "wrong", place, got);
    if (!error || !failing) note(ledger, "saw", place, token);
    if (error) throw error;
    return got;
  }
  async function all(calls) {
    const results = await Promise.allSettled(calls);
    for (const result of results) if ("reason" in result) throw result.reason;
    return results.map(({ value }) => value);
  }
  async function inTurn(calls) {
    const results = [];
    for (const call of calls) results.push(await call());
    return results;
  }
  const outer = (place, body) => act(body, `${place}.inner`);
  const beginFallback = (place) => note(ledger, "branch", place, "except");
  const kinds = {
    step: (place, name, delay, chance = failing) => seen(place, run.step(name, work, ledger, place, chance, delay)),
    failing_step: (place, name, delay) => kinds.step(place, name, delay, 1),
    async repeat(place, name) {
      for (const count of [0, 1]) {
        await seen(`${place}.${count}`, run.step(name, work, ledger, place, failing, 0, false), place);
      }
      return place;
    },
    child: async (place, name, delay, chance = failing) =>
      seen(place, (await run.spawn(child, { ledger, place, chance, delay })).result()),
    failing_child: (place, name, delay) => kinds.child(place, name, delay, 1),
    defer: (place, name, delay) => run.defer(`${(delay * (0.5 + Math.random())).toFixed(6)}s`).then(() => null),
    receive: (place) => seen(place, run.receive(place, Array)),
    async race(place) {
      const names = [`${place}.a`, `${place}.b`];
      const [winner, token] = await Promise.race(names.map((name) => run.receive(name)));
      note(ledger, "branch", place, winner);
      note(ledger, "saw", winner, token);
      // Each name is sent once, so this never ends if the loser has kept its message.
      await kinds.receive(names.find((name) => name !== winner));
      return place;
    },
    sleep: () => sleep(20 * Math.random(), null),
    sequence: (place, ...nodes) => inTurn(nodes.map((node, at) => () => act(node, `${place}.${at}`))),
    gather: (place, ...nodes) => all(nodes.map((node, at) => act(node, `${place}.${at}`))),
    async as_completed(place, ...nodes) {
      const members = nodes.map((node, at) => act(node, `${place}.${at}`));
      const left = new Map(members.map((member, at) => [at, member.then(() => at, () => at)]));
      for (let rank = 0; left.size; rank++) {
        const at = await Promise.race(left.values());
        left.delete(at);
        if (!failing && !run.signal.aborted) note(ledger, "order", place, rank, at);
      }
      return all(members);
    },
    loop(place, changes, atOnce, node) {
      const items = changes ? [..."abc"].sort(() => Math.random() - 0.5).slice(1) : ["a", "b"];
      const calls = items.map((item) => () => act(node, `${place}.${item}`));
      return atOnce ? all(calls.map((call) => call())) : inTurn(calls);
    },
    async try(place, body, fallback) {
      let result;
      try {
        result = await act(body, `${place}.try`);
      } catch {
        // It catches the end of an attempt too, as JavaScript does.
        await run.step("fallback", beginFallback, place);
        return ["except", await act(fallback, `${place}.except`)];
      }
      note(ledger, "branch", place, "try");
      return result;
    },
    async finally(place, body) {
      try {
        return await act(body, `${place}.body`);
      } finally {
        if (!run.signal.aborted) note(ledger, "left", place);
        await seen(`${place}.cleanup`, run.step("cleanup", work, ledger, `${place}.cleanup`, 0, 0));
      }
    },
    nest: (place, body) => run.step("outer", outer, place, body),
  };
  const act = async ([kind, ...parts], place) => kinds[kind](place, ...parts);
  return act;
}

// This client keeps the runtime alive while the hosts below attach and quit.
const owner = await launch({ workspace, command, notes: false, concurrency: 30 });
async function answerEachOnce() {
  const sent = new Set();
  for await (const { id, awaitingMessages } of owner.runs.watch()) {
    for (const name of awaitingMessages.filter((it) => !sent.has(id + it)).sort(() => Math.random() - 0.5)) {
      sent.add(id + name);
      owner.runs.send(id, name, [name, randomUUID()]).catch(() => {}); // The run may have failed.
    }
  }
}
answerEachOnce();
let ended;
for (const changes of [...quits, Infinity]) {
  const host = await launch({ workspace, command, notes: false });
  const child = await host.task("child", { retry: { attempts: 1 } }, (run, { ledger, place, chance, delay }) =>
    work(ledger, place, chance, delay, false),
  );
  const options = { retry: { attempts: failing ? 1000 : 1, delays: [0] }, errors: [Broken] };
  const task = await host.task("program", options, (run, { program, ledger }) =>
    interpreter(run, child, ledger)(program, "p"),
  );
  ended ??= Promise.all(runs.map(async (args) => owner.runs.wait((await task.submit(args)).id)));
  async function someChanges(left) {
    for await (const _ of host.runs.watch()) if (!--left) return;
  }
  const isOver = await Promise.race([ended, someChanges(changes).catch(() => {})]);
  await host.close();
  if (isOver) break;
}
console.log(JSON.stringify((await ended).map(({ state, error, result }) => ({ state, error, result }))));
await owner.close();
