/** `runtime.schedules`: creating and managing schedules. */

import { cadenceMessage, toJson } from "./messages.js";
import type { ReconnectingClient } from "./reconnecting_client.js";
import type { Cadence, Run, Schedule, ScheduleOptions } from "./types.js";

export class Schedules {
  readonly #client: ReconnectingClient;

  constructor(client: ReconnectingClient) {
    this.#client = client;
  }

  async create(
    task: string,
    cadence: Cadence,
    args: object = {},
    options: ScheduleOptions & { id?: string } = {},
  ): Promise<Schedule> {
    const fields = { cadence: cadenceMessage(cadence), argumentsJson: toJson(args, "arguments") };
    return this.#client.call("CreateSchedule", { ...options, task, ...fields });
  }

  get(id: string): Promise<Schedule> {
    return this.#client.query("GetSchedule", { id });
  }

  list({ task, limit = 100 }: { task?: string; limit?: number } = {}): Promise<Schedule[]> {
    return this.#client.list("ListSchedules", "schedules", { task }, limit);
  }

  /** Fields that are not given stay as they are. A `maxRuns` of 0 removes the limit. */
  async update(
    id: string,
    changes: ScheduleOptions & { cadence?: Cadence; arguments?: object },
  ): Promise<Schedule> {
    return this.#client.call("UpdateSchedule", {
      ...changes,
      id,
      cadence: changes.cadence && cadenceMessage(changes.cadence),
      argumentsJson: changes.arguments && toJson(changes.arguments, "arguments"),
    });
  }

  pause(id: string): Promise<Schedule> {
    return this.#client.call("PauseSchedule", { id });
  }

  resume(id: string): Promise<Schedule> {
    return this.#client.call("ResumeSchedule", { id });
  }

  runNow(id: string): Promise<Run> {
    return this.#client.call("RunScheduleNow", { id });
  }

  async delete(id: string): Promise<void> {
    await this.#client.call("DeleteSchedule", { id });
  }

  /** The next three times at which a schedule with this cadence would be due. */
  async preview(cadence: Cadence): Promise<Date[]> {
    const request = cadenceMessage(cadence);
    return (await this.#client.query<Schedule>("PreviewCadence", request)).nextSlots;
  }
}
