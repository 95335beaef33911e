// Runs the Electron tutorial's preload.cjs and window.js, with stand-ins for Electron and the page.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

const read = (name) => readFileSync(name, "utf8");
const ids = [...read("index.html").matchAll(/ id="(\w+)"/g)].map((found) => found[1]);
const page = Object.fromEntries(ids.map((id) => [id, {}]));
globalThis.document = { querySelectorAll: () => Object.values(page) };

const invoked = [];
let change;
const electron = {
  contextBridge: { exposeInMainWorld: (name, api) => (globalThis[name] = api) },
  ipcRenderer: {
    invoke: async (...call) => invoked.push(call) && "Welcome",
    on: (_channel, listener) => (change = (...message) => listener({}, ...message)),
  },
};
new Function("require", read("preload.cjs"))(() => electron);
await import(`data:text/javascript,${encodeURIComponent(read("window.js"))}`);
assert.deepEqual([page.editor.value, page.editor.disabled], ["Welcome", false]);

page.editor.value = "Tide";
await Promise.all([page.editor.oninput(), page.start.onclick(), page.cancel.onclick()]);
assert.deepEqual(invoked, [["load"], ["whileClosed", undefined], ["edit", "Tide"], ["export"], ["cancel"]]);
page.box.checked = false;
await page.box.onchange();
assert.deepEqual(invoked.at(-1), ["whileClosed", false]);

change("run", { state: "running", progress: { done: 1, total: 4 } });
assert.deepEqual([page.bar.value, page.start.disabled, page.cancel.disabled], [0.25, true, false]);
change("run", { state: "completed", result: "export" });
assert.deepEqual([page.outcome.textContent, page.start.disabled], ["Exported to export", false]);
change("health", { tasks: [{ name: "save", status: "idle" }], warnings: [] });
assert.equal(page.health.textContent, "Saved.");
change("error", "The runtime has stopped.");
assert.equal(page.outcome.textContent, "The runtime has stopped.");
