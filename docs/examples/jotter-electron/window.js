// window.js
const [editor, start, bar, cancel, outcome, health, box] = document.querySelectorAll("[id]");
const report = (error) => (outcome.textContent = error.message);

const show = {
  run({ state, progress, result, error }) {
    const unfinished = state === "queued" || state === "running";
    start.disabled = unfinished;
    cancel.disabled = !unfinished;
    bar.value = unfinished && progress ? progress.done / progress.total : 0;
    const failed = state === "failed" || state === "timed_out";
    const text = failed ? `Export failed: ${error}` : `Export ${state}.`;
    outcome.textContent = state === "completed" ? `Exported to ${result}` : text;
  },
  health({ tasks, warnings }) {
    const trouble = [...tasks.map((task) => task.error), ...warnings.map((one) => one.message)];
    const saved = tasks.find((task) => task.name === "save")?.status === "idle";
    health.textContent = trouble.filter(Boolean).join(" ") || (saved ? "Saved." : "Saving…");
  },
  error: (message) => report({ message }),
};

jotter.onChange((kind, value) => show[kind](value));
editor.oninput = () => jotter.edit(editor.value).catch(report);
start.onclick = () => jotter.export().catch(report);
cancel.onclick = () => jotter.cancel().catch(report);
editor.value = await jotter.load();
editor.disabled = false;

const whileClosed = (wanted) => jotter.whileClosed(wanted).then((on) => (box.checked = on), report);
box.onchange = () => whileClosed(box.checked);
await whileClosed();
