/** What `process` returns. Returning nothing lets the message continue. */
export type Verdict = Stop | undefined | void;

/** A verdict that ends a message's run. */
export class Stop {
  readonly tag: "drop" | "fail";
  readonly val: string;

  constructor(tag: "drop" | "fail", text: string) {
    // Checked here, where a mistake still has the user's line on the stack.
    if (typeof text !== "string") throw new TypeError(`${tag} takes a string`);
    this.tag = tag;
    this.val = text;
  }
}

/** Stops the message on purpose, with a short reason such as "too_cold". */
export function drop(reason: string): Stop {
  return new Stop("drop", reason);
}

/** Fails the message, and discards what the call did since its last `flush`. */
export function fail(detail: string): Stop {
  return new Stop("fail", detail);
}
