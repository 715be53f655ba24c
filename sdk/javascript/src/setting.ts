// Checks for a stage's `config` table, from which its type follows.

/** Returns a config key's value or throws. A key that is absent is `undefined`. */
export type Setting<T> = (value: unknown) => T;

export type Settings = Record<string, Setting<unknown>>;

/** The config that some settings describe: `Config<typeof settings>`. */
export type Config<S extends Settings> = {
  readonly [Key in keyof S]: ReturnType<S[Key]>;
};

// A refusal names the type and never the value, which may be a secret.
function typed<T>(
  what: string,
  fits: (value: unknown) => boolean,
  fallback?: T,
): Setting<T> {
  return (value = fallback) => {
    if (value === undefined) throw new TypeError(`missing; give ${what}`);
    if (!fits(value)) throw new TypeError(`must be ${what}`);
    return value as T;
  };
}

function under<T>(
  key: string | number,
  setting: Setting<T>,
  value: unknown,
): T {
  try {
    return setting(value);
  } catch (cause) {
    const why = cause instanceof Error ? cause.message : cause;
    throw new TypeError(`\`${key}\`: ${why}`, { cause });
  }
}

function entries(value: unknown, fallback?: object): [string, unknown][] {
  const fits = (it: unknown) => it instanceof Object && !Array.isArray(it);
  return Object.entries(typed("a table", fits, fallback)(value));
}

/** A string, required unless it has a fallback. */
export function string(fallback?: string): Setting<string> {
  return typed("a string", (value) => typeof value === "string", fallback);
}

/** A number, required unless it has a fallback. */
export function number(fallback?: number): Setting<number> {
  return typed("a number", (value) => typeof value === "number", fallback);
}

/** True or false, required unless it has a fallback. */
export function boolean(fallback?: boolean): Setting<boolean> {
  return typed(
    "true or false",
    (value) => typeof value === "boolean",
    fallback,
  );
}

/** A setting that may be left out. */
export function optional<T>(setting: Setting<T>): Setting<T | undefined> {
  return (value) => (value === undefined ? value : setting(value));
}

/** A list of one kind of item. */
export function list<T>(item: Setting<T>, fallback?: T[]): Setting<T[]> {
  const array = typed<unknown[]>("a list", Array.isArray, fallback);
  return (value) => array(value).map((it, index) => under(index, item, it));
}

/** A table with any keys, and one kind of value. */
export function record<T>(
  item: Setting<T>,
  fallback?: Record<string, T>,
): Setting<Record<string, T>> {
  return (value) =>
    Object.fromEntries(
      entries(value, fallback).map(([key, it]) => [key, under(key, item, it)]),
    );
}

/** A table with these keys and no others. */
export function table<S extends Settings>(settings: S): Setting<Config<S>> {
  const known = Object.keys(settings);
  return (value) => {
    const given = new Map(entries(value, {}));
    const unknown = [...given.keys()].find((key) => !known.includes(key));
    if (unknown !== undefined) {
      throw new TypeError(
        `unknown key \`${unknown}\`; the keys are: ${known.join(", ")}`,
      );
    }
    const checked = known.map((key) => [
      key,
      under(key, settings[key], given.get(key)),
    ]);
    return Object.fromEntries(checked) as Config<S>;
  };
}
