// importing.js
import { copyFile, mkdir, readdir, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const list = async (folder) => (await readdir(folder)).filter((name) => name.endsWith(".txt")).sort();
const remove = (folder, names) => Promise.all(names.map((name) => rm(join(folder, name), { force: true })));
const upgrade = (version, { path }) => ({ folder: path });

export function addImport(runtime, notes) {
  async function copy(run, folder, name) {
    await sleep(200, null, { signal: run.signal }); // Only so that you have time to pause it.
    await mkdir(join(notes, "imported"), { recursive: true });
    await copyFile(join(folder, name), join(notes, "imported", name));
  }
  const record = (names) => writeFile(join(notes, "last-import.txt"), names.join("\n"));

  return runtime.task("import", { version: 2, upgrade }, async (run, { folder }) => {
    const names = await run.step("list", list, folder);
    for (const [done, name] of names.entries()) {
      run.progress(done, names.length);
      await run.using({ retry: { attempts: 5 }, timeout: "30s" }).step("copy", copy, run, folder, name);
    }
    await run.step("record", record, names);
    if (await run.receive("delete_originals", Boolean)) await run.step("delete", remove, folder, names);
  });
}
