// What a stage imports from "stagehost".

export { log, now, personality } from "./host.ts";
export type { Child, Message } from "./message.ts";
export * as setting from "./setting.ts";
export type { Config, Setting } from "./setting.ts";
export * as state from "./state.ts";
export { drop, fail, type Verdict } from "./verdict.ts";
export type { Data } from "./data.ts";
