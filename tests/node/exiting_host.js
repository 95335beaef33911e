// A host that exits while its task is running. It prints its events, and how the run ended.
// Usage: exiting_host.js SIGTERM|quit|exit WORKSPACE COMMAND…
import { launch } from "quietwork";

const [how, workspace, ...command] = process.argv.slice(2);
const runtime = await launch({ workspace, command, notes: false });
const onOverflow = () => console.log("rescan");
const save = await runtime.onEvents("save", { debounce: "1h", onOverflow }, (edits) => console.log(...edits));
await save.trySend("saved");
let began;
const hasBegun = new Promise((resolve) => (began = resolve));
const task = await runtime.task("fatal", () => {
  if (how === "exit") process.exit(0);
  began();
  return new Promise(() => {});
});
hasBegun.then(() => (how === "quit" ? process.exit(0) : process.kill(process.pid, "SIGTERM")));
const run = await runtime.runs.wait((await task.submit({}, { id: "fatal" })).id).catch(() => new Promise(() => {}));
console.log(run.state, run.crashes);
await runtime.close();
