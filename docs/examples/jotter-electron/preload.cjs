// preload.cjs
const { contextBridge, ipcRenderer } = require("electron");

contextBridge.exposeInMainWorld("jotter", {
  load: () => ipcRenderer.invoke("load"),
  edit: (text) => ipcRenderer.invoke("edit", text),
  export: () => ipcRenderer.invoke("export"),
  cancel: () => ipcRenderer.invoke("cancel"),
  whileClosed: (wanted) => ipcRenderer.invoke("whileClosed", wanted),
  onChange(listener) {
    ipcRenderer.on("change", (_event, kind, value) => listener(kind, value));
  },
});
