/** The package's entry point. What it exports is public. */

export * from "./errors.js";
export { Background } from "./background.js";
export { launch } from "./runtime.js";
export type { EventTask, Runtime } from "./runtime.js";
export type { Conditions } from "./conditions.js";
export type { Runs } from "./runs.js";
export type { Schedules } from "./schedules.js";
export type * from "./types.js";
