// Durable keys and values, committed with the message's outcome. `init` may only read them.

import * as host from "stagehost:stage/state@1.0.0";
import {
  type Data,
  fromHost,
  parse,
  stringify,
  toBytes,
  toText,
  toU32,
} from "./data.ts";

export interface Expiry {
  /** Milliseconds until the key expires; by default it never does. */
  ttl?: number;
}

/** The value of `key`, unless it is unset or has expired. */
export function get(key: string): Uint8Array | undefined {
  const bytes = host.get(key);
  return bytes && fromHost(bytes);
}

/** The value of `key`, as text. */
export function getText(key: string): string | undefined {
  const bytes = host.get(key);
  return bytes && toText(bytes, `state \`${key}\``);
}

/** The value of `key`, parsed as JSON. `T` is not checked. */
export function getJson<T = unknown>(key: string): T | undefined {
  const bytes = host.get(key);
  return bytes && parse<T>(bytes, `state \`${key}\``);
}

/** Sets `key` to bytes or text. */
export function set(key: string, value: Data, { ttl }: Expiry = {}): void {
  if (ttl !== undefined && !(ttl >= 0 && ttl <= Number.MAX_SAFE_INTEGER)) {
    throw new RangeError(
      "ttl must be a finite number of milliseconds, 0 or more",
    );
  }
  host.set(
    key,
    toBytes(value),
    ttl === undefined ? ttl : BigInt(Math.ceil(ttl)),
  );
}

/** Sets `key` to `value` as JSON. */
export function setJson(key: string, value: unknown, expiry?: Expiry): void {
  set(key, stringify(value), expiry);
}

/** Removes `key`, if it is set. */
function remove(key: string): void {
  host.delete(key);
}
export { remove as delete };

/** Up to `limit` keys that start with `prefix`, in byte order, starting past `after`. */
export function keys(
  prefix = "",
  { after, limit = 1000 }: { after?: string; limit?: number } = {},
): string[] {
  return host.keys(prefix, after, toU32(limit, "limit"));
}
