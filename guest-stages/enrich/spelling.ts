// Reads and edits JSON as text, so that numbers, escapes and spacing stay as they were written.
// The text must already be known to be valid JSON.

interface Member {
  key: string;
  start: number;
  end: number;
}

/** The members of the object, or the items of the array, that `json` holds. */
function members(json: string): Member[] {
  const found: Member[] = [];
  const marks = /["{}[\],:]/g;
  let depth = 0;
  let start = 0;
  let key: string | undefined;
  for (let match; (match = marks.exec(json));) {
    const { 0: mark, index } = match;
    if (mark === '"') {
      marks.lastIndex = closingQuote(json, index) + 1;
    } else if (mark === "{" || mark === "[") {
      if (++depth === 1) start = index + 1;
    } else if (depth > 1) {
      if (mark === "}" || mark === "]") depth--;
    } else if (mark === ":") {
      key = JSON.parse(json.slice(start, index));
      start = index + 1;
    } else {
      const padded = json.slice(start, index);
      const end = start + padded.trimEnd().length;
      if (end > start) {
        found.push({
          key: key ?? String(found.length),
          start: end - padded.trim().length,
          end,
        });
      }
      start = index + 1;
    }
  }
  return found;
}

function closingQuote(json: string, opening: number): number {
  for (let at = opening; ;) {
    at = json.indexOf('"', at + 1);
    let slashes = 0;
    while (json[at - 1 - slashes] === "\\") slashes++;
    if (slashes % 2 === 0) return at;
  }
}

/** The text of the value at `path`. Of repeated keys the last counts, as in `JSON.parse`. */
export function valueAt(json: string, path: string[]): string | undefined {
  for (const step of path) {
    const member = members(json).findLast(({ key }) => key === step);
    if (!member) return undefined;
    json = json.slice(member.start, member.end);
  }
  return json;
}

/** The object in `json`, with `name` set to the JSON text `value`. */
export function withMember(json: string, name: string, value: string): string {
  const all = members(json);
  const same = all.filter(({ key }) => key === name);
  if (same.length > 0) {
    // Every repeat goes, or a reader that takes the first would see the sender's value.
    const kept = same.map(({ start }, i) =>
      json.slice(same[i - 1]?.end ?? 0, start),
    );
    return [...kept, json.slice(same[same.length - 1].end)].join(value);
  }
  const end = all.at(-1)?.end ?? json.indexOf("{") + 1;
  const member = `${all.length > 0 ? "," : ""}${JSON.stringify(name)}:${value}`;
  return json.slice(0, end) + member + json.slice(end);
}
