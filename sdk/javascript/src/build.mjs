// Run by `stagehost build` in a stage's folder: node build.mjs ENTRY JCO OUTPUT

import { spawnSync } from "node:child_process";
import console from "node:console";
import { existsSync, realpathSync, writeFileSync } from "node:fs";
import { SourceMap, createRequire } from "node:module";
import { dirname, join, resolve, sep } from "node:path";
import process from "node:process";
import { fileURLToPath, pathToFileURL } from "node:url";

const BUNDLE = "stagehost-bundle.js";
const GLUE = "\0stagehost-glue";
const sdk = dirname(fileURLToPath(import.meta.url));
const [entry, launcher, output] = process.argv.slice(2);
const jco = realpathSync(launcher);

function stop(why) {
  console.error(why);
  process.exit(1);
}

/** A tool's standard output is shown only if it fails. */
function node(...args) {
  const stdio = ["ignore", "pipe", "inherit"];
  const options = { stdio, encoding: "utf8", maxBuffer: Infinity };
  const { status, stdout } = spawnSync(process.execPath, args, options);
  if (status !== 0) stop(stdout?.trimEnd() ?? "");
}

/** Finds a file in one of jco's dependencies, so that users install nothing else. */
function fromJco(name) {
  try {
    return createRequire(jco).resolve(name);
  } catch {
    stop(
      `${jco} comes without ${name}; run: npm install --global @bytecodealliance/jco@1.42`,
    );
  }
}

/** The module that the component's exports come from. */
const glue = {
  name: "glue",
  resolveId: (id) => (id === GLUE ? id : null),
  load: (id) =>
    id === GLUE
      ? `import { bind } from ${JSON.stringify(join(sdk, "bind.ts"))};
         import * as module from ${JSON.stringify(resolve(entry))};
         export const { stage, timer } = bind(module);`
      : null,
};

async function bundle(input) {
  const { rolldown } = await import(pathToFileURL(fromJco("rolldown")));
  const build = await rolldown({
    input,
    plugins: [glue],
    platform: "browser",
    external: /^stagehost:/,
    resolve: { alias: { stagehost: join(sdk, "index.ts") } },
    checks: { pluginTimings: false },
    onLog(level, log, report) {
      report(log.code === "UNRESOLVED_IMPORT" ? "error" : level, log);
    },
  });
  const options = { dir: ".", codeSplitting: false, sourcemap: "hidden" };
  return (await build.generate(options)).output[0];
}

/** The table that explain.ts reads. Lines and columns count from 1, as in a stack trace. */
function sources({ code, map }) {
  const lookup = new SourceMap(JSON.parse(map.toString()));
  const spans = [];
  code.split("\n").forEach((text, line) => {
    let last;
    for (const { index } of text.matchAll(/[\w$]+|\S/g)) {
      const found = lookup.findEntry(line, index);
      const place = `${found.originalSource}:${found.originalLine}`;
      if (found.generatedLine !== line || place === last) continue;
      const file = map.sources.indexOf(found.originalSource);
      spans.push(line + 1, last ? index + 1 : 0, file, found.originalLine + 1);
      last = place;
    }
  });
  const files = map.sources.map((file) =>
    resolve(file).startsWith(sdk + sep) ? null : file,
  );
  return { bundle: BUNDLE, files, spans };
}

async function main() {
  if (entry.endsWith(".ts") && existsSync("tsconfig.json")) {
    node(
      join(dirname(fromJco("typescript/package.json")), "bin/tsc"),
      "--noEmit",
    );
  }
  const { exports } = await bundle(resolve(entry));
  if (!exports.includes("process")) {
    stop(`${entry} must have: export function process(message, config)`);
  }

  const chunk = await bundle(GLUE);
  const table = `const STAGEHOST_SOURCES = ${JSON.stringify(sources(chunk))};`;
  const script = join(dirname(output), BUNDLE);
  writeFileSync(script, `${chunk.code}\n${table}\n`);

  const world = exports.includes("tick") ? "timed-plugin" : "plugin";
  const wit = ["--wit", join(sdk, "stage.wit"), "--world-name", world];
  node(
    jco,
    "componentize",
    script,
    ...wit,
    "--disable",
    "fetch-event",
    "--out",
    output,
  );
}

await main().catch((error) => stop(error.message));
