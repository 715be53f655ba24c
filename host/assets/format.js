// Numbers and times, as people read them.

/** Stands for a number that is not known. */
export const NONE = "–";

const THREE_DIGITS = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const WHOLE = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });

/**
 * @param {number} step From one unit to the next.
 * @param {string[]} units
 * @param {number} [factor] How many of the first unit are in 1.
 * @returns {(value: number | null | undefined) => string}
 */
function scale(step, units, factor = 1) {
  return (value) => {
    if (value === undefined || value === null) return NONE;
    let [scaled, unit] = [value * factor, 0];
    for (; scaled >= 999.5 && unit < units.length - 1; unit++) scaled /= step;
    return THREE_DIGITS.format(unit ? scaled : Math.round(scaled * 10) / 10) + units[unit];
  };
}

export const amount = scale(1000, ["", "k", "M", "G", "T"]);
export const rate = scale(1000, ["/s", "k/s", "M/s"]);
export const duration = scale(1000, [" ns", " µs", " ms", " s"], 1e9);
export const size = scale(1024, [" B", " KiB", " MiB", " GiB"]);

/** @param {number | null | undefined} value */
export const count = (value) =>
  value === undefined || value === null ? NONE : WHOLE.format(value);

/**
 * @param {number} value
 * @param {string} noun
 */
export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

/** @param {number} seconds */
export function age(seconds) {
  const [minutes, hours, days] = [60, 3600, 86400].map((unit) => Math.floor(seconds / unit));
  if (days) return `${days}d ${hours % 24}h`;
  if (hours) return `${hours}h ${minutes % 60}m`;
  return `${minutes ? `${minutes}m ` : ""}${Math.floor(seconds % 60)}s`;
}

/**
 * In the browser's zone, with the date unless it is today.
 * @param {string | number} time
 */
export function moment(time) {
  const date = new Date(time);
  const clock = date.toLocaleTimeString("en-GB");
  if (date.toDateString() === new Date().toDateString()) return clock;
  return `${date.toLocaleDateString(undefined, { dateStyle: "medium" })} ${clock}`;
}

/** @param {string | null | undefined} sha256 */
export const hash = (sha256) => sha256?.slice(0, 12) ?? NONE;

/**
 * @param {string} text
 * @param {number} length
 */
export function clip(text, length) {
  const letters = [...text];
  return letters.length > length ? `${letters.slice(0, length - 1).join("")}…` : text;
}
