import * as host from "stagehost:stage/message@1.0.0";
import {
  type Data,
  fromHost,
  parse,
  stringify,
  toBytes,
  toText,
  toU32,
} from "./data.ts";

/** What a child has instead of its parent's kind, and beside its metadata. */
export interface Child {
  kind?: string;
  meta?: Record<string, string>;
}

/** The message in hand. Each field is fetched from the host when it is read. */
export class Message {
  #payload: Uint8Array;

  constructor(payload: Uint8Array) {
    this.#payload = payload;
  }

  /** Assign to change it: the host does not see edits in place. */
  get payload(): Uint8Array {
    return (this.#payload = fromHost(this.#payload));
  }
  set payload(payload: Data) {
    const bytes = toBytes(payload);
    host.setPayload(bytes);
    this.#payload = bytes;
  }

  /** The payload as text. Throws if it is not UTF-8. */
  text(): string {
    return toText(this.#payload, "the payload");
  }

  /** The payload, parsed. Throws if it is not JSON; `T` is not checked. */
  json<T = Record<string, unknown>>(): T {
    return parse(this.#payload, "the payload");
  }

  /** Sets the payload to `value` as JSON. */
  setJson(value: unknown): void {
    this.payload = stringify(value);
  }

  /** Absent until the message has met an `id` stage. */
  get id(): string | undefined {
    return host.id();
  }

  get kind(): string {
    return host.kind();
  }
  set kind(kind: string) {
    host.setKind(kind);
  }

  get version(): number {
    return host.version();
  }
  set version(version: number) {
    host.setVersion(toU32(version, "version"));
  }

  get fromId(): string {
    return host.fromId();
  }

  get toId(): string | undefined {
    return host.toId();
  }
  set toId(id: string | undefined) {
    host.setToId(id);
  }

  /** Nanoseconds since the Unix epoch. */
  get timestamp(): bigint {
    return host.timestamp();
  }

  get contentKey(): string | undefined {
    return host.contentKey();
  }
  set contentKey(key: string | undefined) {
    host.setContentKey(key);
  }

  get inReplyTo(): string | undefined {
    return host.inReplyTo();
  }
  set inReplyTo(id: string | undefined) {
    host.setInReplyTo(id);
  }

  /** Whether the host's `verify` stage has accepted the signature. */
  get verified(): boolean {
    return host.verified();
  }

  /** The envelope's signature, for a custom check. */
  get signature(): Uint8Array | undefined {
    const bytes = host.signature();
    return bytes && fromHost(bytes);
  }

  /** The bytes that the signature must sign. */
  get signedBytes(): Uint8Array {
    return fromHost(host.signedBytes());
  }

  /** Headers travel with the message, and are signed. */
  header(name: string): string | undefined {
    return host.header(name);
  }

  /** A copy of all headers. */
  headers(): Record<string, string> {
    return Object.fromEntries(host.headers());
  }

  /** Sets a header, or removes it if `value` is undefined. */
  setHeader(name: string, value: string | undefined): void {
    host.setHeader(name, value);
  }

  /** Metadata stays on this node: notes between stages, and facts such as "mqtt.topic". */
  meta(name: string): string | undefined {
    return host.meta(name);
  }

  /** A copy of all metadata. */
  metadata(): Record<string, string> {
    return Object.fromEntries(host.metadata());
  }

  /** Sets metadata, or removes it if `value` is undefined. */
  setMeta(name: string, value: string | undefined): void {
    host.setMeta(name, value);
  }

  /** Records a warning on the message's outcome, and lets it go on. */
  warn(reason: string): void {
    host.warn(reason);
  }

  /** Sends a child to the next stage, whether this message continues or is dropped. */
  emit(payload: Data, { kind, meta = {} }: Child = {}): void {
    host.emit(toBytes(payload), kind, Object.entries(meta));
  }

  /** Emits `value` as JSON. */
  emitJson(value: unknown, child?: Child): void {
    this.emit(stringify(value), child);
  }

  /** Releases the children so far, which then stand even if the call fails. */
  flush(): void {
    host.flush();
  }
}
