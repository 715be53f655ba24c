// Small plots of the last minute. They stretch to fit, so their labels are outside the picture.

import { html, span, svg } from "./dom.js";

/** @import { Point } from "./history.js" */
/** @typedef {{ name: string, colour: string, points: Point[] }} Line */

const SIDE = 100;
/** The least that a plot spans, while there is little to show. */
const LEAST_MS = 10_000;

/**
 * @param {Line[]} lines
 * @param {(value: number) => number} height From 0 to 1.
 * @param {boolean} filled
 */
function picture(lines, height, filled) {
  const paths = lines.flatMap(({ colour, points }) => {
    /** @type {string[][][]} */
    const runs = [[]];
    for (const { ago, value } of points) {
      if (value === undefined) runs.push([]);
      else
        runs
          .at(-1)
          ?.push([ago / reach(lines), height(value)].map((it) => (SIDE * (1 - it)).toFixed(2)));
    }
    return runs
      .filter((run) => run.length > 1)
      .flatMap((run) => {
        const d = `M${run.join("L")}`;
        return [
          filled && svg("path", { class: `area ${colour}`, d: `${d}V${SIDE}H${run[0][0]}z` }),
          svg("path", { class: `line ${colour}`, d }),
        ];
      });
  });
  const frame = {
    viewBox: `0 0 ${SIDE} ${SIDE}`,
    preserveAspectRatio: "none",
    "aria-hidden": "true",
  };
  return svg("svg", frame, paths);
}

/** @param {Line[]} lines */
const reach = (lines) => Math.max(LEAST_MS, lines.at(0)?.points.at(0)?.ago ?? 0);

/** @param {Line[]} lines */
const values = (lines) => lines.flatMap(({ points }) => points.flatMap(({ value }) => value || []));

/**
 * @param {string} colour
 * @param {Point[]} points
 */
export function spark(colour, points) {
  const lines = [{ name: "", colour, points }];
  const top = Math.max(...values(lines), Number.MIN_VALUE) * 1.15;
  return html(
    "div",
    { class: "spark" },
    picture(lines, (value) => value / top, true),
  );
}

/**
 * @param {string} title
 * @param {Line[]} lines
 * @param {(value: number | undefined) => string} format
 * @param {"linear" | "log"} scale
 */
export function plot(title, lines, format, scale) {
  const { ticks, height } = (scale === "log" ? logarithmic : linear)(values(lines));
  const legend = lines.map(({ name, colour, points }) =>
    html("li", {}, span(`dot ${colour}`), name, " ", html("b", {}, format(points.at(-1)?.value))),
  );
  return html(
    "figure",
    { class: "plot" },
    html("figcaption", {}, html("h3", {}, title)),
    html(
      "div",
      { class: "ticks" },
      ticks.map((tick) => span("", format(tick))),
    ),
    picture(lines, height, scale === "linear"),
    html(
      "div",
      { class: "times" },
      span("", `${Math.round(reach(lines) / 1000)}s ago`),
      span("", "now"),
    ),
    html("ul", {}, legend),
  );
}

/** @param {number[]} all */
function linear(all) {
  const most = Math.max(1, ...all);
  const unit = 10 ** Math.floor(Math.log10(most));
  const top = unit * ([1, 1.5, 2, 3, 4, 6, 8].find((step) => step * unit >= most) ?? 10);
  return { ticks: [top, top / 2, 0], height: (/** @type {number} */ value) => value / top };
}

/**
 * It spans an even number of powers of ten, so that its middle is one too.
 * @param {number[]} all
 */
function logarithmic(all) {
  const powers = all.length ? all.map(Math.log10) : [-4.5];
  const top = Math.floor(Math.max(...powers)) + 1;
  const half = Math.ceil((top - Math.min(...powers)) / 2);
  return {
    ticks: [0, 1, 2].map((step) => 10 ** (top - step * half)),
    height: (/** @type {number} */ value) =>
      Math.max(0, 1 - (top - Math.log10(value)) / (2 * half)),
  };
}
