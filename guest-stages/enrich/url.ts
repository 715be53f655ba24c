// A URL with places for values from the payload, such as "https://api.example/devices/{/id}".

import { setting } from "stagehost";
import { valueAt } from "./spelling.ts";

/** Checks a template, and gives the function that fills it from a JSON text. */
export function urlTemplate(value: unknown): (json: string) => string {
  const template = setting.string()(value);
  if (!/^https?:\/\/[^/?#{}]+[/?][^#]*$/.test(template)) {
    throw new Error(
      "must be http(s)://HOST/PATH, with no pointer in the host and no `#`",
    );
  }
  const parts = template
    .split(/\{(\/(?:[^{}~]|~[01])*)\}/)
    .map((part, index) => {
      if (index % 2 === 1) return place(part);
      if (/[{}]/.test(part))
        throw new Error("braces must hold a JSON pointer, such as {/device}");
      return () => part;
    });
  return (json) => parts.map((part) => part(json)).join("");
}

function place(pointer: string): (json: string) => string {
  const steps = pointer.split("/").slice(1);
  const path = steps.map((step) =>
    step.replaceAll("~1", "/").replaceAll("~0", "~"),
  );
  return (json) => {
    const spelled = valueAt(json, path) ?? "null";
    if (spelled === "null")
      throw new Error(`the payload has no \`${pointer}\``);
    if (/^[{[]/.test(spelled))
      throw new Error(`\`${pointer}\` must be a string, a number or a boolean`);
    const text: string = spelled.startsWith('"')
      ? JSON.parse(spelled)
      : spelled;
    // In a path these name another resource, and URL parsers undo any encoding of the dots.
    if (/^\.{0,2}$/.test(text))
      throw new Error(`\`${pointer}\` must not be empty, "." or ".."`);
    return encodeURIComponent(text).replace(
      /[!'()*~]/g,
      (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`,
    );
  };
}
