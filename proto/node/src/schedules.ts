import type { Connection } from "./connection.js";
import { cadenceMessage, json } from "./messages.js";
import type { Cadence, Run, Schedule, ScheduleOptions } from "./types.js";

export class Schedules {
  readonly #connection: Connection;

  constructor(connection: Connection) {
    this.#connection = connection;
  }

  async create(
    task: string,
    cadence: Cadence,
    args: object = {},
    options: ScheduleOptions & { id?: string } = {},
  ): Promise<Schedule> {
    const fields = { cadence: cadenceMessage(cadence), argumentsJson: json(args, "arguments") };
    return this.#connection.call("CreateSchedule", { ...options, task, ...fields });
  }

  get(id: string): Promise<Schedule> {
    return this.#connection.ask("GetSchedule", { id });
  }

  list({ task, limit = 100 }: { task?: string; limit?: number } = {}): Promise<Schedule[]> {
    return this.#connection.list("ListSchedules", "schedules", { task }, limit);
  }

  /** What is not given stays. A `maxRuns` of 0 lifts the limit. */
  async update(
    id: string,
    changes: ScheduleOptions & { cadence?: Cadence; arguments?: object },
  ): Promise<Schedule> {
    return this.#connection.call("UpdateSchedule", {
      ...changes,
      id,
      cadence: changes.cadence && cadenceMessage(changes.cadence),
      argumentsJson: changes.arguments && json(changes.arguments, "arguments"),
    });
  }

  pause(id: string): Promise<Schedule> {
    return this.#connection.call("PauseSchedule", { id });
  }

  resume(id: string): Promise<Schedule> {
    return this.#connection.call("ResumeSchedule", { id });
  }

  runNow(id: string): Promise<Run> {
    return this.#connection.call("RunScheduleNow", { id });
  }

  async delete(id: string): Promise<void> {
    await this.#connection.call("DeleteSchedule", { id });
  }

  /** The next three slots that it would have. */
  async preview(cadence: Cadence): Promise<Date[]> {
    const request = cadenceMessage(cadence);
    return (await this.#connection.ask<Schedule>("PreviewCadence", request)).nextSlots;
  }
}
