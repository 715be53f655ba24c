// All that is known of one pipeline.

import { html, span, svg, table } from "./dom.js";
import { NONE, age, amount, count, counted, duration, hash, rate, size } from "./format.js";
import { callsOf, inUse, isDown, ofPipeline, ofStage, sentBy, timeOf } from "./history.js";
import { plot } from "./plot.js";

/** @import { Deed, Pipeline, Shadow, Stage } from "./answers.js" */
/** @import { History } from "./history.js" */

/** The slowest stages get these, in the order of the pipeline. */
const COLOURS = ["first", "second", "third", "fourth"];

/** @param {string} text */
const number = (text) => html("td", { class: "number" }, text);

/**
 * @param {History} history
 * @param {string} name
 */
export function details(history, name) {
  if (!Object.hasOwn(history.now.pipelines, name)) return [];
  const pipeline = history.now.pipelines[name];
  const { base, received, queued, stages } = pipeline;
  const facts = `${base} · ${count(received)} received · ${count(queued)} queued`;
  const outcomes = /** @type {const} */ ([
    ["passed", "continue"],
    ["dropped", "drop"],
    ["failed", "fail"],
  ]).map(([label, outcome]) => {
    const points = history.series(ofPipeline(name, (it) => it.outcomes[outcome]));
    return { name: label, colour: outcome, points };
  });
  const arrivals = {
    name: "received",
    colour: "level",
    points: history.series(ofPipeline(name, (it) => it.received)),
  };
  const running = stages.filter(({ calls }) => calls);
  const mean = (/** @type {Stage} */ stage) => history.mean(name, stage) ?? 0;
  const slow = running.toSorted((a, b) => mean(b) - mean(a)).slice(0, COLOURS.length);
  const times = running
    .filter((stage) => slow.includes(stage))
    .map((it, at) => ({
      name: it.name,
      colour: COLOURS[at],
      points: history.series(...timeOf(name, it.name)),
    }));
  return [
    html("div", { class: "heading" }, html("h2", {}, name), span("quiet", facts)),
    html(
      "div",
      { class: "thirds" },
      plot("Throughput", [arrivals, ...outcomes], rate, "linear"),
      plot("Time of a call", times, duration, "log"),
      reasons(history, name, pipeline),
    ),
    running.length > 0 && stageTable(history, name, running),
    ...stages.map((stage) => stage.shadow && shadow(stage.name, stage.shadow)),
    pipeline.connections.length > 0 && connections(history, name, pipeline),
  ];
}

/**
 * @param {History} history
 * @param {string} name
 * @param {Pipeline} pipeline
 */
function reasons(history, name, { outcomes }) {
  const stops = outcomes.stops.toSorted((a, b) => b.count - a.count);
  const items = stops.map(({ outcome, stage, reason, count: total }) => {
    const soFar = ofPipeline(name, ({ outcomes: { stops } }) => {
      const same = stops.find(
        (it) => it.outcome === outcome && it.stage === stage && it.reason === reason,
      );
      return same?.count ?? 0;
    });
    const share = `${Math.max(1, (100 * total) / stops[0].count).toFixed(1)}%`;
    return html(
      "li",
      {},
      span("what", html("code", {}, reason), " ", span("quiet", `· ${outcome} at ${stage}`)),
      span("quiet", rate(history.rate(soFar))),
      html("b", {}, count(total)),
      svg(
        "svg",
        { "aria-hidden": "true" },
        svg("rect", { class: outcome, width: share, height: 4, rx: 2 }),
      ),
    );
  });
  return html(
    "div",
    { class: "reasons" },
    html("h3", {}, "Why messages stopped"),
    items.length ? html("ul", {}, items) : html("p", { class: "empty" }, "None has stopped."),
  );
}

/**
 * @param {History} history
 * @param {string} pipeline
 * @param {Stage[]} stages
 */
function stageTable(history, pipeline, stages) {
  const slowest = history.slowest()?.stage;
  const rows = stages.map((stage) => {
    const { name, calls, timed, fuel, memory, restarts } = stage;
    const [all, busy] = [callsOf(stage), history.rate(timeOf(pipeline, name)[0])];
    return html(
      "tr",
      { class: stage === slowest && "slowest" },
      html("th", { scope: "row" }, name),
      html("td", {}, version(stage)),
      number(rate(history.rate(ofStage(pipeline, name, callsOf)))),
      [calls?.drop, calls?.fail].map(count).map(number),
      [history.mean(pipeline, stage), timed?.p50, timed?.p99].map((it) =>
        number(duration(it || undefined)),
      ),
      number(busy === undefined ? NONE : `${(busy * 100).toFixed(1)}%`),
      number(amount(fuel && all ? fuel / all : undefined)),
      number(size(memory)),
      number(count(restarts)),
    );
  });
  const numbers = [
    "Calls",
    "Dropped",
    "Failed",
    "Mean",
    "p50",
    "p99",
    "Busy",
    "Fuel a call",
    "Memory",
    "Restarts",
  ];
  return table("Stages", ["Stage", "Version", ...numbers.map((it) => `>${it}`)], rows);
}

/** @param {Stage} stage */
function version({ file, sha256, rollback }) {
  if (!sha256) return [span("quiet", "native")];
  return [
    html(
      "code",
      { title: `${file}\nsha256 ${sha256}` },
      `${file?.split("/").at(-1)} `,
      span("quiet", hash(sha256)),
    ),
    rollback?.rolled_back && span("badge warn", `rolled back from ${hash(rollback.refused)}`),
    rollback?.previous && span("badge", `can roll back to ${hash(rollback.previous)}`),
  ];
}

/**
 * @param {string} stage
 * @param {Shadow} shadow
 */
function shadow(stage, { sha256, compared, disagreed, skipped, fuel, samples }) {
  const facts = [
    hash(sha256),
    `${count(compared)} compared`,
    `${count(disagreed)} disagreed`,
    `${count(skipped)} skipped`,
    `fuel ${amount(fuel.shadow)} against ${amount(fuel.live)} live`,
  ];
  const rows = samples.toReversed().map((sample) =>
    html(
      "tr",
      { class: "sample" },
      html(
        "td",
        { class: "wide", title: sample.id ?? undefined },
        html("code", {}, sample.payload ?? "a tick"),
      ),
      html("td", {}, sample.differs.join(", ")),
      [sample.live, sample.shadow].map((it) => deed(it, sample.differs)),
    ),
  );
  return html(
    "div",
    { class: "shadow" },
    html(
      "div",
      { class: "heading" },
      html("h3", {}, `Shadow of ${stage}`),
      span("quiet", facts.join(" · ")),
    ),
    rows.length > 0 &&
      table("The latest disagreements", ["Message", "Differs in", "Live", "Shadow"], rows),
  );
}

/**
 * @param {Deed} deed
 * @param {string[]} differs
 */
function deed({ outcome, reason, detail, payload, children }, differs) {
  const words = [reason, detail, differs.includes("payload") && payload];
  return html(
    "td",
    { class: "wide" },
    span(`badge ${outcome}`, outcome),
    words.flatMap((text) => (text ? [" ", html("code", {}, text)] : [])),
    differs.includes("children") && `, ${counted(children, "message")} emitted`,
  );
}

/**
 * @param {History} history
 * @param {string} name
 * @param {Pipeline} pipeline
 */
function connections(history, name, pipeline) {
  const rows = inUse(pipeline).map((it) =>
    html(
      "tr",
      {},
      html(
        "td",
        { class: "wide" },
        span("quiet", it.direction === "in" ? "from " : "to "),
        html("code", {}, it.name),
      ),
      html("td", { class: "wide" }, span(isDown(it) ? "dot fail" : "dot good"), it.state),
      number(rate(history.rate(sentBy(name, it)))),
      [it.sent, it.waiting].map(count).map(number),
      number(it.waiting ? age(it.oldest_secs ?? 0) : NONE),
    ),
  );
  return table(
    "Connections",
    ["Connection", "State", ">Rate", ">Sent", ">Waiting", ">Oldest"],
    rows,
  );
}
