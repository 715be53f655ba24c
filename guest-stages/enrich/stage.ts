// Adds the answer of an HTTP lookup to the payload, with a cache in state.

import { fail, setting, state } from "stagehost";
import type { Config, Message, Verdict } from "stagehost";
import { withMember } from "./spelling.ts";
import { urlTemplate } from "./url.ts";

const MILLISECONDS: Record<string, number> = {
  ms: 1,
  s: 1e3,
  m: 6e4,
  h: 36e5,
  d: 864e5,
};

function duration(value: unknown): number {
  const match = /^(\d{1,8})(ms|s|m|h|d)$/.exec(setting.string("5m")(value));
  if (!match) throw new Error('must be a time such as "30s" or "5m"');
  return Number(match[1]) * MILLISECONDS[match[2]];
}

export const settings = {
  url: urlTemplate,
  into: setting.string("lookup"),
  ttl: duration,
  headers: setting.record(setting.string(), {}),
};

export async function process(
  message: Message,
  config: Config<typeof settings>,
): Promise<Verdict> {
  const parsed = message.json<unknown>();
  if (!(parsed instanceof Object) || Array.isArray(parsed))
    return fail("the payload is not a JSON object");
  const json = message.text();
  const url = config.url(json);
  const key = await digest(JSON.stringify([url, config.headers]));
  let answer = config.ttl > 0 ? state.getText(key) : undefined;
  if (answer === undefined) {
    answer = await lookUp(url, config.headers);
    if (config.ttl > 0) state.set(key, answer, { ttl: config.ttl });
  }
  message.payload = withMember(json, config.into, answer);
}

/** A request may be long and may hold a secret, so it is not the state key itself. */
async function digest(request: string): Promise<string> {
  const hash = await crypto.subtle.digest(
    "SHA-256",
    new TextEncoder().encode(request),
  );
  return btoa(String.fromCharCode(...new Uint8Array(hash)));
}

/** The answer as JSON text. Errors leave the URL out, since it may hold a secret. */
async function lookUp(
  url: string,
  headers: Record<string, string>,
): Promise<string> {
  let response, body;
  try {
    response = await fetch(url, { headers });
    body = (await response.text()).trim();
  } catch (cause) {
    throw new Error(
      `the lookup got no answer; check the server and \`allow-http\` (${cause})`,
      { cause },
    );
  }
  if (response.status === 404) return "null";
  if (!response.ok)
    throw new Error(`the lookup answered with status ${response.status}`);
  try {
    JSON.parse(body);
  } catch (cause) {
    throw new Error("the lookup's answer is not JSON", { cause });
  }
  return body;
}
