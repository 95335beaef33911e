import { mkdtempSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { launch } from "quietwork";

export const command = JSON.parse(process.env.QUIETWORK);
export const folder = () => mkdtempSync(join(tmpdir(), "work space "));
export const limit = { timeout: 60_000 };

export async function opened(t, options = {}) {
  const runtime = await launch({ workspace: folder(), command, notes: false, ...options });
  t.after(() => runtime.close());
  return runtime;
}

/** A promise that the test resolves by calling its `open`. */
export function latch() {
  let open;
  return Object.assign(new Promise((resolve) => (open = resolve)), { open: (value) => open(value) });
}

/** Resolves with the run as soon as it meets the condition. */
export async function when(runtime, id, condition) {
  for await (const run of runtime.runs.watch(id)) if (condition(run)) return run;
  throw new Error(`the run ${id} finished first`);
}
