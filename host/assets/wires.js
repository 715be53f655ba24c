// Draws the edges of a graph that has been laid out, each with its rate.

import { svg } from "./dom.js";
import { rate } from "./format.js";

/** @import { Link } from "./layout.js" */
/** @typedef {Link & { flow: number | undefined, stuck: boolean, errors?: boolean }} Edge */
/** @typedef {{ x: number, y: number }} Spot */

/** The room that a label is given. */
const LABEL = { width: 52, height: 17 };
/** How far along its last bend a label may sit, the best first. */
const ALONG = [0.5, 0.6, 0.4, 0.7, 0.3, 0.85, 0.15];

/** @param {Edge[]} edges */
export function wires(edges) {
  /** @type {Spot[]} */
  const taken = [];
  const isFree = (/** @type {Spot} */ { x, y }) =>
    taken.every((it) => Math.abs(it.x - x) >= LABEL.width || Math.abs(it.y - y) >= LABEL.height);
  const drawn = edges.map((edge) => {
    const { flow, stuck, errors, to } = edge;
    const { d, spots } = course(edge);
    const spot = spots.find(isFree) ?? spots[0];
    taken.push(spot);
    const look = {
      class: `edge ${stuck ? "stuck" : flow ? "flowing" : ""} ${errors ? "errors" : ""}`,
    };
    const thickness = 1.25 + Math.min(2.25, Math.log10(1 + (flow ?? 0)) / 2);
    const wire = svg(
      "g",
      look,
      svg("path", { class: "wire", d, "stroke-width": thickness.toFixed(1) }),
      svg("path", { class: "arrow", d: `M${to.x} ${to.y + to.port}l-8 -4.5v9z` }),
    );
    return {
      wire,
      label: svg("g", look, errors && svg("title", {}, "Failures"), label(rate(flow), spot)),
    };
  });
  // No wire may cross a label.
  return svg(
    "g",
    {},
    drawn.map((it) => it.wire),
    drawn.map((it) => it.label),
  );
}

/**
 * An edge's path, and the spots on it where its label could be.
 * @param {Edge} edge
 */
function course({ from, to, port, via }) {
  let [x, y] = [from.x + from.width, from.y + port];
  let d = `M${x} ${y}`;
  /** @type {Spot[]} */
  let onBend = [];
  for (const next of [...via, to]) {
    const [middle, level] = [Math.max((x + next.x) / 2, next.x - 40), next.y + next.port];
    d += `H${2 * middle - next.x}C${middle} ${y} ${middle} ${level} ${next.x - 6} ${level}`;
    onBend = ALONG.map((t) => ({
      x: middle - 2 + (t - 0.5) * 24,
      y: y + (level - y) * t * t * (3 - 2 * t),
    }));
    [x, y] = [next.x + next.width, level];
  }
  return { d, spots: [...via.map((gap) => ({ x: gap.x + gap.width / 2, y: gap.y })), ...onBend] };
}

/**
 * @param {string} text
 * @param {Spot} spot
 */
function label(text, { x, y }) {
  const width = text.length * 6.2 + 8;
  return [
    svg("rect", { x: x - width / 2, y: y - 8, width, height: 16, rx: 8 }),
    svg("text", { x, y: y + 3.5 }, text),
  ];
}
