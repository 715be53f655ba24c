// The latest snapshots, and the rates that follow from their totals.

/** @import { Connection, Pipeline, Stage, Status } from "./answers.js" */
/**
 * Reads a total from a snapshot that has it.
 * @typedef {(status: Status) => number | undefined} Total
 */
/**
 * A value, and how many milliseconds ago it was.
 * @typedef {{ ago: number, value: number | undefined }} Point
 */

/** How far back the plots go. */
const SPAN_MS = 60_000;
const RATE_MS = 3000;
const MEAN_MS = 10_000;
/** Snapshots this far apart are not joined in a plot. */
const GAP_MS = 10_000;

export class History {
  /** @param {Status} first */
  constructor(first) {
    this.now = first;
    this.snapshots = [first];
    /** @type {number | undefined} When the node started, if it was seen to start again. */
    this.restarted = undefined;
  }

  /** @param {Status} status */
  add(status) {
    // After a long pause, a restarted node may have been up for longer than the one before.
    const start = (/** @type {Status} */ it) => it.time_ms - it.uptime_ms;
    if (status.uptime_ms < this.now.uptime_ms || start(status) > start(this.now) + 2000) {
      this.restarted = start(status);
      this.snapshots = [];
    }
    const recent = this.snapshots.filter(
      ({ time_ms }) => time_ms < status.time_ms && status.time_ms - time_ms <= SPAN_MS + RATE_MS,
    );
    this.snapshots = [...recent, status];
    this.now = status;
  }

  /**
   * How much a total grew for each unit of another, in the time up to one snapshot.
   * @param {Total} total
   * @param {Total} per
   * @param {number} window
   * @param {number} at
   */
  #ratio(total, per, window, at = this.snapshots.length - 1) {
    const last = this.snapshots[at];
    let from = at - 1;
    while (from > 0 && last.time_ms - this.snapshots[from - 1].time_ms < window + 500) from--;
    const first = this.snapshots[from];
    if (!first) return undefined;
    const grown = (/** @type {Total} */ read) => (read(last) ?? NaN) - (read(first) ?? NaN);
    const ratio = grown(total) / grown(per);
    return ratio >= 0 && ratio < Infinity ? ratio : undefined;
  }

  /**
   * @param {Total} total
   * @param {Total} per
   * @returns {Point[]}
   */
  series(total, per = seconds) {
    const points = this.snapshots.map(({ time_ms }, at) => {
      const follows = at > 0 && time_ms - this.snapshots[at - 1].time_ms < GAP_MS;
      const value = follows ? this.#ratio(total, per, RATE_MS, at) : undefined;
      return { ago: this.now.time_ms - time_ms, value };
    });
    return points.slice(1).filter(({ ago }) => ago <= SPAN_MS);
  }

  /**
   * For a number that is not a total, but rises and falls.
   * @param {Total} read
   * @returns {Point[]}
   */
  levels(read) {
    const points = this.snapshots.map((it) => ({
      ago: this.now.time_ms - it.time_ms,
      value: read(it),
    }));
    return points.slice(1).filter(({ ago }) => ago <= SPAN_MS);
  }

  /** @param {Total} total */
  rate(total) {
    return this.#ratio(total, seconds, RATE_MS);
  }

  /**
   * The mean time of a stage's recent calls, or else of all that it has had.
   * @param {string} pipeline
   * @param {Stage} stage
   */
  mean(pipeline, { name, timed }) {
    const recent = this.#ratio(...timeOf(pipeline, name), MEAN_MS);
    return recent ?? (timed?.calls ? timed.seconds / timed.calls : undefined);
  }

  /** The stage whose calls take longest, among those that have lately had any if there are such. */
  slowest() {
    const all = Object.entries(this.now.pipelines).flatMap(([pipeline, { stages }]) =>
      stages.map((stage) => {
        const busy = this.#ratio(timeOf(pipeline, stage.name)[0], seconds, MEAN_MS) ?? 0;
        return { pipeline, stage, busy, mean: this.mean(pipeline, stage) ?? 0 };
      }),
    );
    const timed = all.filter(({ mean }) => mean).sort((a, b) => b.mean - a.mean);
    return timed.find(({ busy }) => busy) ?? timed.at(0);
  }
}

/** @type {Total} */
const seconds = (status) => status.time_ms / 1000;

/**
 * @param {(pipeline: Pipeline) => number} read
 * @returns {(status: Status) => number}
 */
export function ofAll(read) {
  return (status) => Object.values(status.pipelines).reduce((sum, it) => sum + read(it), 0);
}

/**
 * @param {string} name
 * @param {(pipeline: Pipeline) => number | undefined} read
 * @returns {Total}
 */
export function ofPipeline(name, read) {
  return ({ pipelines }) => (Object.hasOwn(pipelines, name) ? read(pipelines[name]) : undefined);
}

/**
 * @param {string} pipeline
 * @param {string} name
 * @param {(stage: Stage) => number | undefined} read
 */
export function ofStage(pipeline, name, read) {
  return ofPipeline(pipeline, ({ stages }) => {
    const stage = stages.find((it) => it.name === name);
    return stage && read(stage);
  });
}

/**
 * The copies that a destination has confirmed.
 * @param {string} pipeline
 * @param {Connection} to
 */
export function sentBy(pipeline, to) {
  return ofPipeline(
    pipeline,
    ({ connections }) =>
      connections.find((it) => it.name === to.name && it.stage === to.stage)?.sent,
  );
}

/**
 * The seconds that a stage has taken, and the calls that they are of.
 * @param {string} pipeline
 * @param {string} stage
 * @returns {[Total, Total]}
 */
export function timeOf(pipeline, stage) {
  return [
    ofStage(pipeline, stage, (it) => it.timed?.seconds),
    ofStage(pipeline, stage, (it) => it.timed?.calls),
  ];
}

/** @param {Stage} stage */
export const callsOf = ({ calls }) => calls && calls.continue + calls.drop + calls.fail;

/** @param {Connection} connection */
export const isDown = ({ up, state }) => !up && state !== "ended";

/**
 * Every pipeline that takes HTTP can answer its caller, but few do.
 * @param {Pipeline} pipeline
 */
export const inUse = ({ connections }) =>
  connections.filter((it) => it.name !== "@caller" || it.sent);
