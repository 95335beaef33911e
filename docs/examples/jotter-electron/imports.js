// imports.js
import { resolve } from "node:path";
import { launch } from "quietwork";

const [workspace, action, source] = process.argv.slice(2);
const runtime = await launch({ workspace, notes: false });
const { runs } = runtime;
const [last] = await runs.list({ task: "import", limit: 1 });

const actions = {
  start: () => runs.submit("import", { path: resolve(source) }),
  show: () => last,
  pause: () => runs.pause(last.id),
  resume: () => runs.resume(last.id),
  delete: () => runs.send(last.id, "delete_originals", true),
  keep: () => runs.send(last.id, "delete_originals", false),
};
try {
  const { state, waitsFor } = await actions[action]();
  console.log(state, waitsFor);
} finally {
  await runtime.close();
}
