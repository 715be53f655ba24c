import { drop, setting } from "stagehost";

export const settings = { min: setting.number(20) };

/**
 * @param {import("stagehost").Message} message
 * @param {import("stagehost").Config<typeof settings>} config
 */
export function process(message, config) {
  const { temperature } = message.json();
  if (typeof temperature !== "number") throw new Error("no temperature");
  if (temperature < config.min) return drop("too_cold");
}
