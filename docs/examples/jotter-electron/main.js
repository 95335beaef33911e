// main.js
import { join } from "node:path";
import { app, BrowserWindow, dialog, ipcMain } from "electron";
import { openJotter } from "./jotter.js";

async function start() {
  const here = app.getAppPath();
  const program = join(app.isPackaged ? process.resourcesPath : here, "runtime", "quietwork");
  const jotter = await openJotter(join(app.getPath("userData"), "notes"), program, (...change) => {
    for (const window of BrowserWindow.getAllWindows()) window.webContents.send("change", ...change);
  });
  for (const name of ["load", "edit", "export", "cancel"]) {
    ipcMain.handle(name, (_event, value) => jotter[name](value));
  }
  let closing;
  function closeAndExit(event) {
    event.preventDefault();
    closing ??= jotter.close().then(() => app.exit(), fail);
  }
  app.on("will-quit", closeAndExit);
  const window = new BrowserWindow({ webPreferences: { preload: join(here, "preload.cjs") } });
  // Windows sends these at a logout or a shutdown, and no "will-quit".
  window.on("query-session-end", closeAndExit);
  window.on("session-end", closeAndExit);
  await window.loadFile("index.html");
}

function fail(error) {
  dialog.showErrorBox("Jotter", error.message);
  app.exit(1);
}

// Not `await`: Electron is not ready until this module has finished loading.
if (app.requestSingleInstanceLock()) app.whenReady().then(start).catch(fail);
else app.quit();
