import * as host from "stagehost:stage/host@1.0.0";

const at = (level: string) => (text: string) => host.log(level, String(text));

/** Writes a line to the node's log. */
export const log = {
  trace: at("trace"),
  debug: at("debug"),
  info: at("info"),
  warn: at("warn"),
  error: at("error"),
};

/** The node's clock, in nanoseconds since the Unix epoch. */
export function now(): bigint {
  return host.now();
}

/** One trait of the node's personality, such as "chill", from 0 to 100. */
export function personality(name: string): number | undefined {
  return host.personality(name);
}
