// Turns what a stage threw into text with the user's own files and lines.

/** Appended to the bundle by build.mjs. */
declare const STAGEHOST_SOURCES: {
  /** The bundle's name in a stack trace. */
  bundle: string;
  /** The SDK's own files are null. */
  files: (string | null)[];
  /** Sorted runs of four: the bundle's line and column, then a file and its line. */
  spans: number[];
};

const MAX_FRAMES = 10;

function locate(line: number, column: number): string | undefined {
  const { files, spans } = STAGEHOST_SOURCES;
  let [low, high] = [0, spans.length / 4];
  while (low < high) {
    const middle = (low + high) >> 1;
    const order = spans[middle * 4] - line || spans[middle * 4 + 1] - column;
    if (order <= 0) low = middle + 1;
    else high = middle;
  }
  const at = (low - 1) * 4;
  const file = spans[at] === line && files[spans[at + 2]];
  return file ? `${file}:${spans[at + 3]}` : undefined;
}

export function explain(thrown: unknown): string {
  if (!(thrown instanceof Error)) {
    return typeof thrown === "string"
      ? thrown
      : (JSON.stringify(thrown) ?? String(thrown));
  }
  const lines = [String(thrown)];
  for (const [, file, line, column] of String(thrown.stack).matchAll(
    /([^@/\n]*):(\d+):(\d+)$/gm,
  )) {
    const place = file === STAGEHOST_SOURCES.bundle && locate(+line, +column);
    if (place && lines.push(`at ${place}`) > MAX_FRAMES) break;
  }
  return lines.join("\n  ");
}
