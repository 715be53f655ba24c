// The list of dead letters, and one of them in full.

import { get } from "./client.js";
import { html, span, table } from "./dom.js";
import { count, moment, size } from "./format.js";
import { ofAll } from "./history.js";

/** @import { Letter, Letters, Status } from "./answers.js" */

export class LetterList {
  /** @type {number[]} The `before` of each page that has been turned to. */
  #turns = [];
  /** @type {Letters | undefined} */
  #page;
  /** What the page in hand was fetched for. */
  #occasion = "";
  /** Empty for all. */
  #pipeline = "";
  #error = "";

  /** @param {string} where `older` or `newer`. */
  turn(where) {
    const next = this.#page?.next;
    if (where === "newer") this.#turns.pop();
    else if (next && next !== this.#turns.at(-1)) this.#turns.push(next);
  }

  /** @param {string} pipeline */
  narrow(pipeline) {
    this.#pipeline = pipeline;
    this.#turns = [];
  }

  /**
   * Reads the ledger only if the list may have changed.
   * @param {Status} status
   */
  async refresh(status) {
    const query = new URLSearchParams();
    if (this.#pipeline) query.set("pipeline", this.#pipeline);
    if (this.#turns.length) query.set("before", String(this.#turns.at(-1)));
    const occasion = [
      query,
      status.dead_letters,
      ofAll((it) => it.outcomes.dead_letters)(status),
    ].join();
    if (occasion === this.#occasion) return;
    this.#occasion = occasion;
    try {
      const page = await get(`dead-letters?${query}`);
      if (occasion === this.#occasion) [this.#page, this.#error] = [page, ""];
    } catch (error) {
      // If the token is at fault, the next snapshot finds that out.
      this.#occasion = "";
      this.#error = `The dead letters cannot be read: ${/** @type {Error} */ (error).message}`;
    }
  }

  /** @param {Status} status */
  view(status) {
    const rows = this.#page?.letters.map(row) ?? [];
    const pipelines = Object.entries(status.pipelines).filter(
      ([name, it]) => it.dead_letters || name === this.#pipeline,
    );
    const options = pipelines.map(([name, it]) =>
      html("option", { value: name, "data-key": name }, `${name} (${count(it.dead_letters ?? 0)})`),
    );
    /** @type {(label: string, possible: unknown) => Element} */
    const pager = (label, possible) =>
      html(
        "button",
        { "data-page": label.toLowerCase(), "aria-disabled": String(!possible) },
        label,
      );
    const nothing = this.#page && `No dead letters${this.#turns.length ? " are older" : ""}.`;
    return [
      html(
        "div",
        { class: "heading" },
        html("h2", {}, "Dead letters"),
        span("quiet", `${count(status.dead_letters)} in the ledger, newest first`),
        html(
          "select",
          { "aria-label": "Of which pipeline" },
          html("option", { value: "" }, "All pipelines"),
          options,
        ),
        pager("Newer", this.#turns.length),
        pager("Older", this.#page?.next),
      ),
      rows.length && !this.#error
        ? table(
            "Dead letters",
            ["Letter", "Time", "Pipeline", "Failed at", "Reason", "Detail"],
            rows,
          )
        : html("p", { class: "empty" }, this.#error || nothing),
    ];
  }
}

/** @param {Letter} letter */
const place = ({ stage, destination }) => (destination ? `${stage} → ${destination}` : stage);

/** @param {Letter} letter */
function row(letter) {
  const { number, time, pipeline, reason, detail } = letter;
  return html(
    "tr",
    { "data-key": number },
    html("td", {}, html("button", { class: "link", "data-letter": number }, `#${number}`)),
    [moment(time), pipeline, place(letter)].map((text) => html("td", {}, text)),
    html("td", {}, span("badge bad", reason)),
    html("td", { class: "rest" }, html("code", {}, detail.split("\n")[0])),
  );
}

/**
 * @param {string} number
 * @param {Letter | string} letter Or else why it cannot be shown.
 */
export function letterView(number, letter) {
  const close = html("button", { "data-close": "" }, "Close");
  /** @param {Element | false} badge */
  const heading = (badge) =>
    html(
      "div",
      { class: "heading" },
      html("h2", {}, `Dead letter #${number}`),
      span("quiet", badge),
      close,
    );
  if (typeof letter === "string") return [heading(false), html("p", { class: "empty" }, letter)];
  const { payload, damaged } = letter;
  /** @type {(prefix: string, pairs?: Record<string, string>) => string[][]} */
  const under = (prefix, pairs = {}) =>
    Object.entries(pairs).map(([name, value]) => [`${prefix}.${name}`, value]);
  const fields = [
    ["time", letter.time],
    ["pipeline", letter.pipeline],
    ["failed at", place(letter)],
    ["id", letter.id],
    ["kind", letter.kind],
    damaged
      ? ["damaged", damaged]
      : ["from", `${letter.from}${letter.verified ? " (verified)" : ""}`],
    ...under("header", letter.headers),
    ...under("meta", letter.metadata),
  ];
  const notes = [
    size(payload?.bytes),
    payload?.base64 && "in base64",
    payload?.cut && "only its start",
  ];
  return [
    heading(span("badge bad", letter.reason)),
    html("h3", {}, "Detail"),
    html("pre", { class: "detail" }, letter.detail),
    payload && html("h3", {}, "Payload ", span("quiet", notes.filter(Boolean).join(", "))),
    payload && html("pre", { class: "payload" }, payload.text ?? payload.base64),
    html(
      "dl",
      {},
      fields.flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]),
    ),
    html(
      "p",
      { class: "quiet" },
      "To try it again: ",
      html("code", {}, `stagehost dlq replay ${number}`),
    ),
  ];
}
