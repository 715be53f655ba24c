// Types for the host functions in stage.wit, which jco binds at build time.

declare module "stagehost:stage/message@1.0.0" {
  export function id(): string | undefined;
  export function kind(): string;
  export function version(): number;
  export function fromId(): string;
  export function toId(): string | undefined;
  export function timestamp(): bigint;
  export function contentKey(): string | undefined;
  export function inReplyTo(): string | undefined;
  export function verified(): boolean;
  export function signature(): Uint8Array | undefined;
  export function signedBytes(): Uint8Array;
  export function setPayload(payload: Uint8Array): void;
  export function setKind(kind: string): void;
  export function setVersion(version: number): void;
  export function setToId(id: string | undefined): void;
  export function setContentKey(key: string | undefined): void;
  export function setInReplyTo(id: string | undefined): void;
  export function header(name: string): string | undefined;
  export function headers(): [string, string][];
  export function setHeader(name: string, value: string | undefined): void;
  export function meta(name: string): string | undefined;
  export function metadata(): [string, string][];
  export function setMeta(name: string, value: string | undefined): void;
  export function warn(reason: string): void;
  export function emit(
    payload: Uint8Array,
    kind: string | undefined,
    meta: [string, string][],
  ): void;
  export function flush(): void;
}

declare module "stagehost:stage/state@1.0.0" {
  export function get(key: string): Uint8Array | undefined;
  export function set(
    key: string,
    value: Uint8Array,
    ttlMs: bigint | undefined,
  ): void;
  function remove(key: string): void;
  export { remove as delete };
  export function keys(
    prefix: string,
    after: string | undefined,
    limit: number,
  ): string[];
}

declare module "stagehost:stage/host@1.0.0" {
  export function log(level: string, text: string): void;
  export function now(): bigint;
  export function personality(name: string): number | undefined;
}
