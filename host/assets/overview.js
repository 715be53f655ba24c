// The node as a whole: its figures, and what needs attention.

import { html, span } from "./dom.js";
import { age, clip, count, counted, duration, hash, moment, rate } from "./format.js";
import { isDown, ofAll, timeOf } from "./history.js";
import { spark } from "./plot.js";

/** @import { Pipeline } from "./answers.js" */
/** @import { History } from "./history.js" */
/** @typedef {{ level: "bad" | "warn" | "info", text: string, pipeline?: string }} Notice */

/** Copies pass through the outbox in normal running, but do not stay this long. */
const LATE_SECS = 5;
/** How long a restart is news. */
const NEWS_SECS = 600;

/** @param {History} history */
export function facts({ now }) {
  const pipelines = counted(Object.keys(now.pipelines).length, "pipeline");
  const reloaded = now.reload?.ok ? ` · reloaded ${moment(now.reload.time)}` : "";
  return `${pipelines} · up ${age(now.uptime_secs)}${reloaded}`;
}

/**
 * @param {string} title
 * @param {string} figure
 * @param {string} note
 * @param {Element | undefined} picture
 */
function tile(title, figure, note, picture) {
  const parts = [html("h2", {}, title), html("strong", {}, figure), span("quiet", note)];
  return html("div", { class: "tile panel" }, parts, picture);
}

/**
 * What rows of the outbox can wait for: a destination, or another try at a stage.
 * @param {Pipeline} pipeline
 */
const holders = ({ connections, stages }) => [...connections, ...stages];

/** @param {History} history */
export function tiles(history) {
  const { now } = history;
  /** @type {(title: string, outcome: "continue" | "drop" | "fail") => Element} */
  const outcomes = (title, outcome) => {
    const total = ofAll((it) => it.outcomes[outcome]);
    const picture = spark(outcome, history.series(total));
    return tile(title, rate(history.rate(total)), `${count(total(now))} in all`, picture);
  };
  const slowest = history.slowest();
  const outs = Object.values(now.pipelines).flatMap(holders);
  const oldest = Math.max(0, ...outs.map((it) => it.oldest_secs ?? 0));
  const waiting = ofAll((it) => holders(it).reduce((sum, to) => sum + (to.waiting ?? 0), 0));
  const kept = history.rate(ofAll((it) => it.outcomes.dead_letters));
  return [
    outcomes("Passed", "continue"),
    outcomes("Dropped", "drop"),
    outcomes("Failed", "fail"),
    tile(
      "Slowest stage",
      duration(slowest?.mean),
      slowest ? `${slowest.pipeline} / ${slowest.stage.name}` : "no calls yet",
      slowest && spark("slow", history.series(...timeOf(slowest.pipeline, slowest.stage.name))),
    ),
    tile(
      "In the outbox",
      count(waiting(now)),
      waiting(now) ? `the oldest for ${age(oldest)}` : "nothing waits",
      spark("level", history.levels(waiting)),
    ),
    tile(
      "Dead letters",
      count(now.dead_letters),
      kept ? `${rate(kept)} more` : "in the ledger",
      spark(
        "fail",
        history.levels((it) => it.dead_letters ?? undefined),
      ),
    ),
  ];
}

/**
 * @param {History | undefined} history
 * @param {boolean} away
 */
export function notices(history, away) {
  /** @type {Notice[]} */
  const all = [];
  if (away) {
    const since = history ? ` This is how it stood at ${moment(history.now.time_ms)}.` : "";
    all.push({ level: "bad", text: `The node does not answer.${since} Still trying.` });
  }
  if (history) {
    const { now, restarted } = history;
    if (restarted && now.uptime_secs < NEWS_SECS) {
      const text = `The node restarted at ${moment(restarted)}, and its counts began again.`;
      all.push({ level: "info", text });
    }
    if (now.reload?.ok === false) {
      const text = `A reload was refused at ${moment(now.reload.time)}: ${now.reload.error}`;
      all.push({ level: "bad", text });
    }
    for (const [pipeline, it] of Object.entries(now.pipelines)) {
      for (const notice of troubles(it)) all.push({ ...notice, pipeline });
    }
  }
  all.sort((a, b) => Number(b.level === "bad") - Number(a.level === "bad"));
  return all.map(({ level, text, pipeline }) =>
    html(
      "li",
      { class: level, "data-key": pipeline },
      pipeline && html("button", { class: "link", "data-pipeline": pipeline }, pipeline),
      span("", clip(text, 600)),
    ),
  );
}

/**
 * @param {Pipeline} pipeline
 * @returns {Generator<Notice>}
 */
function* troubles({ paused, connections, stages }) {
  if (paused) yield { level: "bad", text: "is paused, and takes no input" };
  for (const connection of connections) {
    const { name, state, waiting, oldest_secs } = connection;
    const rows = waiting ? `${count(waiting)} waiting for ${age(oldest_secs ?? 0)}` : "";
    if (isDown(connection)) {
      yield { level: "bad", text: `${name} is down${rows && `, with ${rows}`} (${state})` };
    } else if (waiting && (oldest_secs ?? 0) >= LATE_SECS) {
      yield { level: "warn", text: `${name} is behind, with ${rows}` };
    }
  }
  for (const { name, rollback, shadow, waiting } of stages) {
    if (waiting) yield { level: "warn", text: `${name} has ${count(waiting)} to try again` };
    if (rollback?.rolled_back) {
      const text = `${name} was rolled back from ${hash(rollback.refused)}: ${rollback.error}`;
      yield { level: "warn", text };
    } else if (rollback?.error) {
      yield { level: "warn", text: `${name} cannot roll back: ${rollback.error}` };
    }
    if (shadow?.disagreed) {
      const score = `${count(shadow.disagreed)} of ${count(shadow.compared)}`;
      yield { level: "warn", text: `the shadow of ${name} disagreed on ${score}` };
    }
  }
}
