// main.js
import { join } from "node:path";
import { app, BrowserWindow, dialog, ipcMain } from "electron";
import { Background } from "quietwork";
import { openJotter } from "./jotter.js";

async function start() {
  const here = app.getAppPath();
  const folder = join(app.getPath("userData"), "notes");
  const jotter = await openJotter(folder, (...change) => {
    for (const window of BrowserWindow.getAllWindows()) window.webContents.send("change", ...change);
  });
  for (const name of ["load", "edit", "export", "cancel"]) {
    ipcMain.handle(name, (_event, value) => jotter[name](value));
  }
  const command = [process.execPath, join(here, "background.js"), folder];
  const background = new Background("com.example.jotter", command, { runAsNode: true });
  ipcMain.handle("whileClosed", async (_event, wanted) => {
    if (wanted === false) await background.disable();
    // The window asks at each start. Enabling it again follows an app that has moved.
    else if (wanted || (await background.status()).enabled) await background.enable();
    return (await background.status()).enabled;
  });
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
