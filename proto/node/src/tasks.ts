/** Typed calls: a task, with the arguments of its body, and a run, with its result. */

import { InvalidInput, RunFailed } from "./errors.js";
import { checkSubmitOptions, submitMessage } from "./messages.js";
import type { Runs } from "./runs.js";
import { currentSteps, type Steps } from "./steps.js";
import type { Handle, Run, SubmitOptions, Task } from "./types.js";

type AnyTask = Task<object, unknown>;

const made = new WeakMap<object, { runs: Runs; options: SubmitOptions }>();

export function taskFor(name: string, runs: Runs, options: SubmitOptions = {}): AnyTask {
  const task: AnyTask = {
    name,
    using: (more) => taskFor(name, runs, { ...options, ...checkSubmitOptions(more) }),
    enqueue: async (args) => handleFor((await runs.submit(name, args, options)).id, runs),
    submit: (args, more) => runs.submit(name, args, { ...options, ...more }),
  };
  made.set(task, { runs, options });
  return task;
}

export function spawn(steps: Steps, task: AnyTask, args: object = {}): Promise<Handle<unknown>> {
  const known = made.get(task);
  if (!known) return Promise.reject(new InvalidInput("task: expected what `runtime.task` gave"));
  return steps.spawn(
    () => submitMessage(task.name, args, known.options),
    (id) => handleFor(id, known.runs),
  );
}

function handleFor(id: string, runs: Runs): Handle<unknown> {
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
