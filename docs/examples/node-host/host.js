// Hosts Quietwork as an Electron app's main process would.
// Usage: node host.js WORKSPACE [PATH_OF_QUIETWORK]
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import grpc from "@grpc/grpc-js";
import protoLoader from "@grpc/proto-loader";

const [workspace, program = "quietwork"] = process.argv.slice(2);
const proto = new URL("../../../proto/quietwork_proto/v1/control.proto", import.meta.url);
const definition = protoLoader.loadSync(fileURLToPath(proto), { longs: Number, defaults: true });
const { Control } = grpc.loadPackageDefinition(definition).quietwork.v1;

// The runtime stops when its stdin closes, so it cannot outlive this process.
const runtime = spawn(program, ["serve", "--exit-with-parent", "--", workspace], {
  stdio: ["pipe", "pipe", "inherit"],
});
const exited = once(runtime, "exit");
const ready = await createInterface(runtime.stdout)[Symbol.asyncIterator]().next();
if (ready.done) process.exit((await exited)[0]); // It has said why on stderr.
const endpoint = JSON.parse(ready.value);

const token = new grpc.Metadata();
token.set("authorization", `Bearer ${readFileSync(endpoint.token_file, "utf8")}`);
const control = new Control(endpoint.address, grpc.credentials.createInsecure(), {
  "grpc.enable_http_proxy": 0,
});
const call = (method, request) => promisify(control[method]).call(control, request, token);

const health = control.WatchHealth({}, token).on("error", () => {}); // It ends with the runtime.
const [first] = await once(health, "data");
console.log(`healthy: ${first.healthy}`);

const saved = [JSON.stringify("Keep.md")];
const { accepted } = await call("SendEvents", { task: "indexing", eventsJson: saved });
console.log(`events accepted: ${accepted}`);

const { id } = await call("SubmitRun", { task: "history_collapse" });
const run = await call("WaitRun", { id });
console.log(`${run.title}: ${run.state} ${run.resultJson}`);

await call("Shutdown", {});
control.close();
console.log(`runtime exited: ${(await exited)[0]}`);
