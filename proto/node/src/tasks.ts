/** The `Task` objects that `runtime.task` returns, and the `Handle` objects for their runs. */

import { InvalidInput, RunFailed } from "./errors.js";
import { submitMessage } from "./messages.js";
import { checkSubmitOptions } from "./option_checks.js";
import { currentSteps, type Steps } from "./steps.js";
import type { Handle, Run, SubmitOptions, Task } from "./types.js";

type AnyTask = Task<object, unknown>;

/** The part of `Runs` that is used here. Importing that class would create an import cycle. */
interface RunsClient {
  submit(task: string, args?: object, options?: SubmitOptions): Promise<Run>;
  wait(id: string, options: { timeout?: number }): Promise<Run>;
}

/** What `spawn` needs to know about each task object, kept out of its public type. */
const taskDetails = new WeakMap<object, { runs: RunsClient; options: SubmitOptions }>();

export function createTask(name: string, runs: RunsClient, options: SubmitOptions = {}): AnyTask {
  const task: AnyTask = {
    name,
    using: (more) => createTask(name, runs, { ...options, ...checkSubmitOptions(more) }),
    enqueue: async (args) => createHandle((await runs.submit(name, args, options)).id, runs),
    submit: (args, more) => runs.submit(name, args, { ...options, ...more }),
  };
  taskDetails.set(task, { runs, options });
  return task;
}

export function spawn(steps: Steps, task: AnyTask, args: object = {}): Promise<Handle<unknown>> {
  const details = taskDetails.get(task);
  if (!details) return Promise.reject(new InvalidInput("task: expected what `runtime.task` gave"));
  return steps.spawn(
    () => submitMessage(task.name, args, details.options),
    (id) => createHandle(id, details.runs),
  );
}

function createHandle(id: string, runs: RunsClient): Handle<unknown> {
  return {
    id,
    result: ({ timeout } = {}) => {
      const steps = currentSteps();
      return steps?.outcome(id, timeout, resultOf) ?? runs.wait(id, { timeout }).then(resultOf);
    },
  };
}

function resultOf(run: Run): unknown {
  if (run.state === "completed") return run.result;
  if (run.state === "cancelled") throw new RunFailed(`"${run.title}" was cancelled`, run);
  const reason = run.state === "skipped" ? run.cause : run.error;
  const what = `"${run.title}" ${run.state.replace("_", " ")}`;
  throw new RunFailed(reason ? `${what}: ${reason}` : what, run);
}
