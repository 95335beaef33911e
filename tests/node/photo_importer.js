// A photo importer as a new user would write it: photo_importer.js FOLDER COMMAND…
import { createHash } from "node:crypto";
import { readdirSync, writeFileSync, writeSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { launch } from "quietwork";

const [workspace, ...command] = process.argv.slice(2);
process.chdir(workspace);
const runtime = await launch({ workspace, command, notes: false });

const read = async (file) => createHash("sha256").update(await readFile(file)).digest("hex");

function upload(name, checksum) {
  writeSync(1, `${name}\n`);
  return `${name}/${checksum}`;
}

const importing = await runtime.task("import", async (run, { folder }) => {
  const [names, urls] = [readdirSync(folder), {}];
  async function work() {
    for (let name; (name = names.pop()); ) {
      const checksum = await run.step("read", read, `${folder}/${name}`);
      urls[name] = await run.step("upload", upload, name, checksum);
    }
  }
  await Promise.all(Array.from({ length: 8 }, work));
  return urls;
});

const handle = await importing.using({ id: "import" }).enqueue({ folder: "photos" });
writeFileSync("result.json", JSON.stringify(await handle.result()));
await runtime.close();
