// Usage: node background_job.js PATH_OF_QUIETWORK ID ARGUMENT
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { Background, InvalidInput, NotRunning } from "quietwork";

const [program, id, argument] = process.argv.slice(2);
const [server, command] = [[program], [process.execPath, "--version", "--", argument]];
const background = new Background(id, command, { every: 6 * 3600, server, runAsNode: true });

assert.equal((await background.status()).enabled, false);
const [, , , status] = await Promise.all([background.enable(), background.disable(), background.enable(), background.status()]);
assert.deepEqual([status.enabled, status.scheduler, status.command, status.commandExists], [true, "cron", command, true]);
const script = `${process.env.XDG_STATE_HOME}/quietwork-background/${id}/launch.sh`;
assert.match(readFileSync(script, "utf8"), /export ELECTRON_RUN_AS_NODE=1/);
await background.disable();

await assert.rejects(new Background(id, command, { every: "7m", server }).enable(), InvalidInput);
await assert.rejects(new Background(id, command, { server: ["./nowhere"] }).status(), NotRunning);
assert.throws(() => new Background("", command), InvalidInput);
assert.throws(() => new Background(id, "node app.js"), InvalidInput);
