// A host that gets killed, as does its runtime. It writes the lines of a `Ledger`, with the runtime's pid.
// Arguments: "work" or "finish", a workspace, and the runtime's command.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { writeSync } from "node:fs";
import { launch, NotRunning } from "quietwork";

const [mode, workspace, ...command] = process.argv.slice(2);
const runtime = await launch({ workspace, command, notes: false, concurrency: 4 });
const { runs } = runtime;
const note = (word, ...words) => writeSync(1, `${word} ${runtime.pid} ${words.join(" ")}\n`);

async function step(run, name, value) {
  const token = await run.step(name, () => note("began", run.id, name) && randomUUID());
  note("stored", run.id, name, token);
  return value;
}

const thumbnail = await runtime.task("thumbnail", async (run, { photo }) => {
  return (await step(run, "scale", photo)) + (await step(run, "save", photo));
});
const importing = await runtime.task("import", async (run) => {
  const children = [];
  for (const photo of await step(run, "list", [0, 1, 2])) children.push(await run.spawn(thumbnail, { photo }));
  await run.defer("1ms");
  const results = await Promise.all(children.map((child) => child.result()));
  return step(run, "sum", results.reduce((a, b) => a + b));
});

async function submit(id) {
  for (;;) {
    try {
      await importing.using({ id }).enqueue();
      return note("acknowledged", id);
    } catch (error) {
      if (!(error instanceof NotRunning)) throw error;
    }
  }
}

async function keepImporting(id) {
  for (;;) {
    if (id && (await runs.wait(id)).state === "completed") note("completed", id);
    await submit((id = randomUUID()));
  }
}

const unfinished = await runs.list({ task: "import", state: ["queued", "running", "waiting"] });
if (mode === "work") await Promise.all([0, 1, 2].map((n) => keepImporting(unfinished[n]?.id)));

await Promise.all(unfinished.map(({ id }) => runs.wait(id)));
for (const { id, error } of await runs.list({ task: "import", state: "failed", limit: 10_000 })) {
  assert.match(error, /the process ended 3 times/);
  await runs.retry(id);
  await runs.wait(id);
}
await runtime.close();
