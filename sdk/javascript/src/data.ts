/** Bytes, or text that stands for its UTF-8. */
export type Data = Uint8Array | string;

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

/** The bindings run in another realm, so their arrays fail `instanceof Uint8Array` here. */
export function fromHost(bytes: Uint8Array): Uint8Array {
  return bytes instanceof Uint8Array ? bytes : new Uint8Array(bytes);
}

export function toBytes(data: Data): Uint8Array {
  if (typeof data === "string") return encoder.encode(data);
  if (data instanceof Uint8Array) return data;
  throw new TypeError(`expected a string or a Uint8Array, not ${typeof data}`);
}

export function toText(bytes: Uint8Array, what: string): string {
  try {
    return decoder.decode(bytes);
  } catch (cause) {
    throw new TypeError(`${what} is not UTF-8`, { cause });
  }
}

export function parse<T>(bytes: Uint8Array, what: string): T {
  const text = toText(bytes, what);
  try {
    return JSON.parse(text);
  } catch (cause) {
    const why = (cause as Error).message;
    throw new SyntaxError(`${what} is not JSON: ${why}`, { cause });
  }
}

export function stringify(value: unknown): string {
  const text = JSON.stringify(value);
  if (text === undefined) throw new TypeError(`JSON has no ${typeof value}`);
  return text;
}

/** The bindings would wrap a number that is out of range without a word. */
export function toU32(value: number, what: string): number {
  if (value >>> 0 === value) return value;
  throw new RangeError(`${what} must be a whole number from 0 to 4294967295`);
}
