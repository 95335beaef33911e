// importing.js
import { copyFile, mkdir, readdir } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const list = async (folder) => (await readdir(folder)).filter((name) => name.endsWith(".txt")).sort();

export function addImport(runtime, notes) {
  async function copy(run, folder, name) {
    await sleep(200, null, { signal: run.signal }); // Only so that you have time to pause it.
    await mkdir(join(notes, "imported"), { recursive: true });
    await copyFile(join(folder, name), join(notes, "imported", name));
  }

  return runtime.task("import", async (run, { path }) => {
    const names = await run.step("list", list, path);
    for (const [done, name] of names.entries()) {
      run.progress(done, names.length);
      await run.step("copy", copy, run, path, name);
    }
  });
}
