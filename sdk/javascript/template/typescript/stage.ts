import { drop, setting } from "stagehost";
import type { Config, Message, Verdict } from "stagehost";

export const settings = { min: setting.number(20) };

export function process(
  message: Message,
  config: Config<typeof settings>,
): Verdict {
  const { temperature } = message.json();
  if (typeof temperature !== "number") throw new Error("no temperature");
  if (temperature < config.min) return drop("too_cold");
}
