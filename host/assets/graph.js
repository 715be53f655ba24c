// Draws inputs, pipelines and destinations, with what flows between them.

import { html, svg, visible } from "./dom.js";
import { amount, clip, count, duration, rate } from "./format.js";
import { inUse, isDown, ofPipeline, ofStage, sentBy } from "./history.js";
import { arrange, box, groups } from "./layout.js";
import { wires } from "./wires.js";

/** @import { Connection, Pipeline, Stage } from "./answers.js" */
/** @import { History } from "./history.js" */
/** @import { Box } from "./layout.js" */
/** @import { Edge } from "./wires.js" */
/** @typedef {Box & { words: string[], draw: () => Element }} Shape */
/** @typedef {{ history: History, chosen: string, slowest: Stage | undefined }} Scene */

const CARD = { width: 236, head: 32, row: 21, idleRow: 16, foot: 5 };
const END = { height: 26, letters: 22 };
/** The width of a letter in the graph's monospaced font. */
const LETTER = 6.7;
const MARGIN = 4;

/**
 * One picture for each group of connected pipelines that has `wanted` in some name.
 * @param {History} history
 * @param {string} chosen
 * @param {string} wanted
 */
export function graph(history, chosen, wanted) {
  const { shapes, edges } = survey({ history, chosen, slowest: history.slowest()?.stage });
  const fits = (/** @type {string} */ word) => word.toLowerCase().includes(wanted.toLowerCase());
  const found = groups(shapes, edges).filter((group) =>
    group.some(({ words }) => words.some(fits)),
  );
  if (!found.length) {
    return [
      html("p", { class: "empty" }, wanted ? "Nothing has that name." : "No pipeline runs yet."),
    ];
  }
  found.sort((a, b) => b.length - a.length);
  return found.map((group) => {
    const own = edges.filter(({ from }) => group.some((shape) => shape === from));
    const size = arrange(group, own);
    const [width, height] = [size.width + 2 * MARGIN, size.height + 2 * MARGIN];
    const viewBox = `${-MARGIN} ${-MARGIN} ${width} ${height}`;
    return svg(
      "svg",
      { width, height, viewBox, role: "group", "data-key": group[0].words[0] },
      wires(own),
      group.map((shape) => shape.draw()),
    );
  });
}

/** @param {Scene} scene */
function survey(scene) {
  const { history } = scene;
  const pipelines = Object.entries(history.now.pipelines);
  const cards = new Map(pipelines.map(([name, it]) => [name, card(scene, name, it)]));
  /** @type {Shape[]} */
  const shapes = [...cards.values()];
  /** @type {Edge[]} */
  const edges = [];
  const add = (/** @type {Shape} */ shape) => (shapes.push(shape), shape);
  for (const [name, from] of cards) {
    for (const out of inUse(from.pipeline).filter((it) => it.direction === "out")) {
      const to = cards.get(out.pipeline ?? "") ?? add(end([out]));
      const flow = history.rate(sentBy(name, out));
      const [port, errors] = [from.portOf(out.stage), out.stage === "@errors"];
      edges.push({ from, to, port, via: [], flow, stuck: isDown(out), errors });
    }
  }
  // The node counts a pipeline's inputs together, so they share one edge.
  for (const [name, to] of cards) {
    const inputs = to.pipeline.connections.filter((it) => it.direction === "in");
    if (to.pipeline.base === "invoke")
      inputs.push({ name: "invoke", direction: "in", state: "open", up: true });
    if (!inputs.length) continue;
    const fed = edges.reduce((sum, it) => sum + (it.to === to ? (it.flow ?? 0) : 0), 0);
    const all = history.rate(ofPipeline(name, (it) => it.received));
    const from = add(end(inputs));
    const flow = all && Math.max(0, all - fed);
    edges.push({ from, to, port: from.port, via: [], flow, stuck: inputs.every(isDown) });
  }
  return { shapes, edges };
}

/**
 * A destination, or the inputs of one pipeline.
 * @param {Connection[]} connections
 * @returns {Shape}
 */
function end(connections) {
  const lines = connections.flatMap(({ name, waiting }) => [
    { text: clip(visible(name), END.letters), class: "" },
    ...(waiting ? [{ text: `${count(waiting)} waiting`, class: "waiting" }] : []),
  ]);
  // Its size stays as rows come and go, or the whole graph would jump.
  const rows = connections[0].direction === "out" ? 1 : connections.length;
  const letters = Math.max(...connections.map(({ name }) => Math.min(name.length, END.letters)));
  const place = box(Math.round(letters * LETTER) + 22, END.height + (rows - 1) * 16);
  const draw = () =>
    svg(
      "g",
      { class: connections.some(isDown) ? "end down" : "end", transform: at(shape) },
      svg("title", {}, connections.map(({ name, state }) => `${name}: ${state}`).join("\n")),
      svg("rect", { class: "box", width: shape.width, height: shape.height, rx: END.height / 2 }),
      lines.map(({ text, class: note }, row) =>
        svg("text", { class: note, x: 11, y: note ? shape.height + 11 : 17 + row * 16 }, text),
      ),
    );
  const shape = { ...place, words: connections.map(({ name }) => name), draw };
  return shape;
}

/** @param {Box} place */
const at = ({ x, y }) => `translate(${x} ${y})`;

/**
 * @param {Scene} scene
 * @param {string} name
 * @param {Pipeline} pipeline
 */
function card(scene, name, pipeline) {
  const { stages, connections, paused, queued, base } = pipeline;
  /** @type {{ top: number, stages: Stage[], idle: boolean }[]} */
  const rows = [];
  let bottom = CARD.head + 3;
  for (const stage of stages) {
    const idle = !stage.calls && !connections.some((it) => it.stage === stage.name);
    const last = rows.at(-1);
    if (idle && last?.idle) {
      last.stages.push(stage);
    } else {
      rows.push({ top: bottom, stages: [stage], idle });
      bottom += idle ? CARD.idleRow : CARD.row;
    }
  }
  const { width } = CARD;
  const note = paused ? "paused" : queued >= 100 ? `${amount(queued)} queued` : base;
  const draw = () =>
    svg(
      "g",
      {
        class: "pipeline",
        transform: at(shape),
        role: "button",
        tabindex: 0,
        "aria-label": `Pipeline ${name}`,
        "aria-pressed": String(name === scene.chosen),
        "data-key": name,
        "data-pipeline": name,
      },
      svg("title", {}, name),
      svg("rect", { class: "box", width, height: shape.height, rx: 8 }),
      svg("path", { class: "rule", d: `M1 ${CARD.head}H${width - 1}` }),
      svg("text", { class: "name", x: 12, y: 21 }, clip(name, 26 - note.length)),
      svg("text", { class: note === base ? "right" : "right waiting", x: width - 12, y: 20 }, note),
      rows.map(({ top, stages, idle }) =>
        idle ? idleRow(stages, top) : stageRow(scene, name, stages[0], top),
      ),
    );
  const shape = {
    ...box(width, bottom + CARD.foot, CARD.head / 2),
    words: [name, ...stages.map((stage) => stage.name)],
    pipeline,
    draw,
    /** Where an edge leaves, for what this stage sends. */
    portOf(/** @type {string | undefined} */ stage) {
      const row = rows.find(({ stages }) => stages[0].name === stage);
      return row ? row.top + CARD.row / 2 : CARD.head / 2;
    },
  };
  return shape;
}

/**
 * Built-ins that stand in a row with nothing to do.
 * @param {Stage[]} stages
 * @param {number} top
 */
function idleRow(stages, top) {
  const names = stages.map(({ name }) => name).join(", ");
  return svg(
    "g",
    { class: "idle" },
    svg("title", {}, `Nothing to do: ${names}`),
    svg("text", { x: 24, y: top + 11.5 }, clip(names, 33)),
  );
}

/**
 * @param {Scene} scene
 * @param {string} pipeline
 * @param {Stage} stage
 * @param {number} top
 */
function stageRow({ history, slowest }, pipeline, stage, top) {
  const mean = history.mean(pipeline, stage);
  const [drop, fail] = /** @type {const} */ (["drop", "fail"]).map((outcome) =>
    history.rate(ofStage(pipeline, stage.name, (it) => it.calls?.[outcome])),
  );
  const lost = (drop ?? 0) + (fail ?? 0);
  const loss = lost ? `−${rate(lost)}` : "";
  const facts = [
    stage.name,
    `${rate(drop)} dropped`,
    `${rate(fail)} failed`,
    stage.file ?? "built in",
  ];
  return svg(
    "g",
    { class: stage === slowest ? "stage slowest" : "stage", transform: `translate(0 ${top})` },
    svg("title", {}, facts.join("\n")),
    svg("rect", {
      class: "heat",
      x: 6,
      y: 1.5,
      width: heat(mean) * (CARD.width - 12),
      height: 18,
      rx: 4,
    }),
    svg("circle", { class: stage.sha256 ? "wasm" : "native", cx: 15, cy: 10.5, r: 3 }),
    svg("text", { x: 24, y: 14.5 }, clip(stage.name, 21 - loss.length)),
    svg("text", { class: fail ? "right fail" : "right drop", x: CARD.width - 66, y: 14.5 }, loss),
    svg("text", { class: "right time", x: CARD.width - 12, y: 14.5 }, mean ? duration(mean) : ""),
  );
}

/**
 * From 0 at a microsecond to 1 at a tenth of a second.
 * @param {number | undefined} seconds
 */
const heat = (seconds) => Math.min(1, Math.max(0, (Math.log10(seconds ?? 0) + 6) / 5));
