// jotter.js
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { launch } from "quietwork";
import { addImport } from "./importing.js";

// The file is whole or as it was, even if the app is killed.
function write(path, text) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(`${path}.tmp`, text);
  renameSync(`${path}.tmp`, path);
}

/** `tell(kind, value)` hears each change to "health", and to the export's "run". */
export async function openJotter(folder, tell) {
  const file = join(folder, "jotter.txt");
  let text = existsSync(file) ? readFileSync(file, "utf8") : "Welcome";
  mkdirSync(folder, { recursive: true });
  const runtime = await launch({ workspace: folder, notes: false });

  const saving = { debounce: "500ms", retry: { attempts: 100, delays: ["500ms", "5s"] } };
  const save = await runtime.onEvents("save", saving, () => write(file, text));

  await runtime.task("backup", { schedule: { every: "1h" } }, () => {
    write(join(folder, "backups", `day-${new Date().getDay()}.txt`), text);
  });

  async function exportPage(run, number, page) {
    await sleep(500, null, { signal: run.signal }); // Only so that you have time to press Cancel.
    write(join(folder, "export", `page-${number}.txt`), page);
  }

  const exporting = await runtime.task("export", { concurrency: 1 }, async (run) => {
    const pages = await run.step("split", () => text.split(/\n{2,}/));
    for (const [done, page] of pages.entries()) {
      run.progress(done, pages.length);
      await run.step("page", exportPage, run, done + 1, page);
    }
    return join(folder, "export");
  });

  await addImport(runtime, folder);

  async function forward(kind, changes) {
    try {
      for await (const change of changes) tell(kind, change);
    } catch (error) {
      tell("error", error.message);
    }
  }
  forward("health", runtime.watchHealth());

  return {
    async load() {
      const [last] = await runtime.runs.list({ task: "export", limit: 1 });
      if (last) forward("run", runtime.runs.watch(last.id));
      tell("health", await runtime.health());
      return text;
    },
    async edit(edited) {
      text = String(edited);
      await save.trySend("edited");
    },
    async export() {
      const { id } = await exporting.using({ dedupeKey: "all", group: "export" }).enqueue();
      forward("run", runtime.runs.watch(id));
    },
    cancel: () => runtime.runs.cancelGroup("export"),
    runUntilIdle: () => runtime.runUntilIdle(),
    close: () => runtime.close(),
  };
}
