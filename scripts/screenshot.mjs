// Makes docs/page.png: runs the node of screenshot.toml under load for a minute, and pictures its page.
// Usage, after scripts/build-guests: node scripts/screenshot.mjs target/release/stagehost

/* global fetch */
import { Buffer } from "node:buffer";
import { execFileSync, spawn } from "node:child_process";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import { copyFileSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";

const SECONDS = 64;
/** The partner is down for this long at the end. */
const OUTAGE = 15;
const VIEW = { width: 1360, height: 1560, deviceScaleFactor: 1, mobile: false };

const binary = resolve(process.argv[2] ?? "target/release/stagehost");
const repo = (path) => join(import.meta.dirname, "..", path);
const folder = mkdtempSync(join(tmpdir(), "stagehost-"));
const token = randomUUID();
const children = [];
let [loading, down] = [true, false];

async function startNode(partner) {
  copyFileSync(repo("scripts/screenshot.toml"), join(folder, "stagehost.toml"));
  for (const name of ["threshold", "redact", "probe"]) {
    copyFileSync(repo(`target/guests/${name}.wasm`), join(folder, `${name}.wasm`));
  }
  const options = { cwd: folder, env: { ...process.env, TOKEN: token, PARTNER: partner } };
  const node = spawn(binary, ["run"], options);
  children.push(node);
  await new Promise((ready, fail) => {
    let log = "";
    node.stderr.on("data", (chunk) => (log += chunk).includes(" ready") && ready());
    node.on("close", () => fail(new Error(log)));
  });
  return JSON.parse(execFileSync(binary, ["status", "--json"], options)).http.url;
}

/** Gives a function that makes a DevTools call to a new tab. */
async function openTab() {
  const stdio = ["pipe", "pipe", "ignore"];
  const chromium = spawn(repo("scripts/chromium"), [join(folder, "profile")], { stdio });
  children.push(chromium);
  const waiting = [];
  let rest = "";
  chromium.stdout.setEncoding("utf8").on("data", (chunk) => {
    const messages = (rest + chunk).split("\0");
    rest = messages.pop();
    for (const message of messages.map((it) => JSON.parse(it))) waiting[message.id - 1]?.(message);
  });
  const call = async (method, params, sessionId) => {
    const { result, error } = await new Promise((answer) => {
      const id = waiting.push(answer);
      chromium.stdin.write(`${JSON.stringify({ id, method, params, sessionId })}\0`);
    });
    if (error) throw new Error(`${method}: ${error.message}`);
    return result;
  };
  const { targetId } = await call("Target.createTarget", { url: "about:blank" });
  const { sessionId } = await call("Target.attachToTarget", { targetId, flatten: true });
  return (method, params) => call(method, params, sessionId);
}

function reading() {
  const luck = Math.random();
  const usual = Math.round(luck < 0.1 ? 91 + luck * 300 : Math.random() * 106 - 24);
  const temperature = luck < 0.0003 ? "n/a" : luck > 0.96 ? null : usual;
  return JSON.stringify({ device: `reefer-${Math.floor(luck * 400)}`, owner: "acme", temperature });
}

async function load(url, pipeline, perSecond) {
  const headers = { authorization: `Bearer ${token}`, "content-type": "application/x-ndjson" };
  for (let tick = 0; loading; tick++) {
    const length = (perSecond / 5) * (1 + 0.3 * Math.sin(tick / 25) + 0.15 * Math.sin(tick / 9));
    const body = Array.from({ length }, reading).join("\n");
    const sent = fetch(`${url}/pipelines/${pipeline}`, { method: "POST", headers, body });
    await Promise.all([sent.then((answer) => answer.text()), sleep(200)]);
  }
}

const partner = createServer((_, response) => response.writeHead(down ? 503 : 204).end());
try {
  await once(partner.listen(0, "127.0.0.1"), "listening");
  const url = await startNode(`http://127.0.0.1:${partner.address().port}`);
  const call = await openTab();
  await call("Emulation.setDeviceMetricsOverride", VIEW);
  await call("Emulation.setScrollbarsHidden", { hidden: true });
  await call("Page.navigate", { url: `${url}/#token=${token}` });
  const loads = Promise.all([load(url, "readings", 400), load(url, "doors", 45)]);
  await Promise.race([loads, sleep((SECONDS - OUTAGE) * 1000)]);
  down = true;
  await Promise.race([loads, sleep(OUTAGE * 1000)]);
  const expression = "document.getElementById('letters').offsetTop";
  const height = (await call("Runtime.evaluate", { expression })).result.value;
  const clip = { x: 0, y: 0, width: VIEW.width, height, scale: 1 };
  const { data } = await call("Page.captureScreenshot", { clip });
  writeFileSync(repo("docs/page.png"), Buffer.from(data, "base64"));
  loading = false;
  await loads;
} finally {
  partner.close();
  const running = children.filter((child) => child.exitCode === null && child.kill());
  await Promise.all(running.map((child) => once(child, "close")));
  rmSync(folder, { recursive: true, maxRetries: 5 });
}
