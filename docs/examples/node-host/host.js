// Hosts Quietwork as an Electron app's main process would.
// Usage: node host.js WORKSPACE [PATH_OF_QUIETWORK]
import { launch, TransientError } from "quietwork";

const [workspace, program] = process.argv.slice(2);
const runtime = await launch({ workspace, command: program && [program], notes: false });

const exporting = await runtime.task("export", { retry: { delays: ["50ms"] } }, (run, { page }) => {
  if (run.attempt === 1) throw new TransientError("the printer is warming up");
  run.progress(1, 1);
  return { page, words: 120 };
});

const run = await runtime.runs.wait((await exporting.submit({ page: "Keep.md" })).id);
console.log(`${run.title} ${run.state} on attempt ${run.attempts}: ${run.result.words} words`);
console.log(`healthy: ${(await runtime.health()).healthy}`);
await runtime.close();
