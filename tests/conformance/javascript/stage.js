// The conformance stage: does what the metadata `op` says, with the SDK alone.

import { drop, fail, log, now, personality, setting, state } from "stagehost";

/** @import { Config, Message, Verdict } from "stagehost" */

export const settings = { greeting: setting.string(), min: setting.number(0) };

/** @param {Message} message */
const key = (message) => message.meta("key") ?? "";

/** @type {Record<string, (message: Message, config: Config<typeof settings>) => Verdict | Promise<Verdict>>} */
const ops = {
  filter(message, { min }) {
    if (Number(message.json().temperature) < min) return drop("too_cold");
  },
  echo(message) {
    const { payload } = message;
    const twice = new Uint8Array(payload.length * 2);
    twice.set(payload);
    twice.set(payload, payload.length);
    message.payload = twice;
  },
  text(message, { greeting }) {
    message.payload = `${greeting}, ${message.text()}`;
  },
  json: (message, { greeting }) =>
    message.setJson({ greeting, got: message.json() }),
  drop: (message) => drop(message.text()),
  fail: (message) => fail(message.text()),
  async throw(message) {
    await Promise.resolve();
    throw new Error(message.text());
  },
  spin() {
    for (;;);
  },
  read(message) {
    const age = Number(now() - message.timestamp);
    message.setJson({
      "has-id": message.id !== undefined,
      kind: message.kind,
      version: message.version,
      "from-id": message.fromId,
      "to-id": message.toId ?? null,
      "content-key": message.contentKey ?? null,
      "in-reply-to": message.inReplyTo ?? null,
      verified: message.verified,
      signed: message.signature !== undefined,
      "signed-bytes": message.signedBytes.length,
      timely: message.timestamp > 0n && Math.abs(age) <= 1e9,
      headers: message.headers(),
      metadata: message.metadata(),
      header: message.header("h") ?? null,
      chill: personality("chill") ?? null,
    });
  },
  edit(message) {
    message.kind = "edited";
    message.version = 7;
    message.toId = "core";
    message.contentKey = "key";
    message.inReplyTo = "0123456789abcdef0123456789abcdef";
    message.setHeader("h", message.text());
    message.setMeta("m", message.text());
  },
  clear(message) {
    message.toId = message.contentKey = message.inReplyTo = undefined;
    message.setHeader("h", undefined);
    message.setMeta("m", undefined);
  },
  emit(message) {
    message.emit("one");
    message.flush();
    message.emit("two", { kind: "child", meta: { n: "2" } });
    return message.text() === "fail" ? fail("after flush") : drop("split");
  },
  warn: (message) => message.warn(message.text()),
  log(message) {
    for (const [level, write] of Object.entries(log))
      write(`${level} ${message.text()}`);
  },
  set: (message) => state.set(key(message), message.payload),
  "set-ttl": (message) =>
    state.set(key(message), message.payload, { ttl: 1000 }),
  delete: (message) => state.delete(key(message)),
  get(message) {
    const value = state.get(key(message));
    if (!value) return drop("absent");
    message.payload = value;
  },
  keys(message) {
    const after = message.meta("after");
    message.setJson(state.keys(message.text(), { after, limit: 2 }));
  },
  hog() {
    for (let i = 0; i < 400; i++) new Uint8Array(1 << 20)[i] = 1;
  },
};

/**
 * @param {Message} message
 * @param {Config<typeof settings>} config
 */
export function process(message, config) {
  return ops[message.meta("op") ?? "filter"](message, config);
}

/**
 * @param {Message} message
 * @param {unknown} config
 * @param {boolean} closing
 */
export function tick(message, config, closing) {
  message.emit(closing ? "closing" : "tick");
}
