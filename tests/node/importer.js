// An import with steps and children. As a program, it is a host that kills itself in the third step.
import { appendFileSync } from "node:fs";
import { join } from "node:path";
import { launch } from "quietwork";
import { command } from "./support.mjs";

export async function offerImport(runtime, workspace, interrupt) {
  const thumbnail = await runtime.task("thumbnail", { needs: ["awake"] }, (run, { n }) => 10 * n);
  return runtime.task("import", async (run) => {
    const children = [];
    for (const n of [1, 2, 3, 4]) {
      const copy = async (file) => {
        await interrupt(file, run);
        appendFileSync(join(workspace, "copied"), `${file}`);
      };
      await run.step("copy", copy, n);
      children.push(await run.spawn(thumbnail, { n }));
    }
    return Promise.all(children.map((child) => child.result()));
  });
}

if (process.argv[2] === "--die") {
  const workspace = process.argv[3];
  const runtime = await launch({ workspace, command, notes: false });
  const task = await offerImport(runtime, workspace, (n) => n === 3 && process.kill(process.pid, "SIGKILL"));
  await task.using({ id: "import" }).enqueue();
}
