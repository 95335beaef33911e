// As `runs` in measurements.py, through the Node package. Usage: node node_runs.js QUIETWORK AT_ONCE COUNT
import { launch } from "quietwork";

const [atOnce, count] = process.argv.slice(3).map(Number);
const command = [process.argv[2]];
const runtime = await launch({ workspace: ".", command, notes: false, concurrency: atOnce });
let [left, allCalled] = [count];
const called = new Promise((resolve) => (allCalled = resolve));
const task = await runtime.task("nothing", () => void (--left || allCalled()));

async function submit() {
  for (let n = 0; n < count / atOnce; n++) await task.submit();
}

const began = performance.now();
await Promise.all([called, ...Array.from({ length: atOnce }, submit)]);
while ((await runtime.runs.list({ state: ["queued", "running"], limit: 1 })).length);
console.log((1000 * count) / (performance.now() - began));
await runtime.close();
