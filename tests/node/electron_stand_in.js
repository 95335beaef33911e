// A fake of the `electron` module. When the window loads, it makes one edit and then emits the events in argv.
// Any input quits the app. TICKS lists what the window asks of "Keep working while closed".
import { EventEmitter } from "node:events";

const handlers = new Map();
export const ipcMain = { handle: (name, handler) => handlers.set(name, handler) };
export const dialog = { showErrorBox: console.error };
export const app = Object.assign(new EventEmitter(), {
  getAppPath: () => process.cwd(),
  getPath: () => process.cwd(),
  requestSingleInstanceLock: () => true,
  whenReady: async () => {},
  exit: (status = 0) => process.exit(status),
});

export class BrowserWindow extends EventEmitter {
  static getAllWindows = () => [];

  async loadFile() {
    await handlers.get("edit")(null, "Last words");
    for (const wanted of JSON.parse(process.env.TICKS ?? "[]")) console.log(await handlers.get("whileClosed")(null, wanted));
    for (const name of process.argv.slice(2)) {
      if (!this.emit(name, { preventDefault() {} })) throw new Error(`nothing listens for ${name}`);
    }
    process.stdin.on("data", () => app.emit("will-quit", { preventDefault() {} }));
    console.log("loaded");
  }
}
