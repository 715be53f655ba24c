// Signs in, polls the node, and answers the operator.

import { Failed, Refused, get, hasToken, setToken, takeTokenFromAddress } from "./client.js";
import { byId, show, span, visible } from "./dom.js";
import { graph } from "./graph.js";
import { History } from "./history.js";
import { LetterList, letterView } from "./letters.js";
import { facts, notices, tiles } from "./overview.js";
import { details } from "./pipeline.js";

const PERIOD_MS = 1000;

const tokenField = /** @type {HTMLInputElement} */ (byId("token"));
const findField = /** @type {HTMLInputElement} */ (byId("find"));
const dialog = /** @type {HTMLDialogElement} */ (byId("letter"));

/** All that is known with one token. An answer that comes after its visit has ended is ignored. */
class Visit {
  /** @type {History | undefined} */
  history;
  letters = new LetterList();
  chosen = "";
  away = false;
  paused = false;
}

/** @type {Visit | undefined} */
let visit;

async function signIn() {
  const mine = (visit = new Visit());
  while (visit === mine) {
    const period = new Promise((done) => setTimeout(done, PERIOD_MS));
    if (!document.hidden && !mine.paused) await poll(mine);
    await period;
  }
}

/** @param {Visit} mine */
async function poll(mine) {
  try {
    const status = await get("status");
    if (visit !== mine || mine.paused) return;
    if (mine.history) mine.history.add(status);
    else mine.history = new History(status);
    mine.away = false;
  } catch (error) {
    if (visit !== mine) return;
    if (error instanceof Refused) return signOut(error.message);
    mine.away = true;
  }
  draw();
  if (!mine.away) await listLetters(mine);
}

/** @param {Visit} mine */
async function listLetters(mine) {
  if (!mine.history) return;
  await mine.letters.refresh(mine.history.now);
  if (visit === mine) show(byId("letters"), mine.letters.view(mine.history.now));
}

function signOut(why = "") {
  visit = undefined;
  setToken("");
  dialog.close();
  for (const id of [
    "node",
    "state",
    "facts",
    "tiles",
    "notices",
    "graph",
    "pipeline",
    "letters",
    "letter",
  ]) {
    show(byId(id));
  }
  document.title = "stagehost";
  byId("live").hidden = true;
  byId("sign-in").hidden = false;
  show(byId("refusal"), why);
  tokenField.focus();
}

function draw() {
  if (!visit) return;
  const { history, away, paused } = visit;
  const state = away ? "away" : paused ? "view paused" : (history?.now.state ?? "");
  byId("sign-in").hidden = true;
  byId("live").hidden = false;
  byId("live").classList.toggle("away", away);
  byId("pause").ariaPressed = String(paused);
  show(byId("state"), span(`badge ${away ? "bad" : state === "ready" ? "good" : "warn"}`, state));
  show(byId("notices"), notices(history, away));
  if (!history) return;
  const { node, pipelines } = history.now;
  if (!Object.hasOwn(pipelines, visit.chosen)) {
    visit.chosen = history.slowest()?.pipeline ?? Object.keys(pipelines).at(0) ?? "";
  }
  document.title = visible(`${node}${away ? " (away)" : ""} · stagehost`);
  show(byId("node"), node);
  show(byId("facts"), facts(history));
  show(byId("tiles"), tiles(history));
  show(byId("graph"), graph(history, visit.chosen, findField.value.trim()));
  show(byId("pipeline"), details(history, visit.chosen));
}

/** @param {string} number */
async function openLetter(number) {
  const mine = visit;
  const letter = await get(`dead-letters/${number}`).catch((error) =>
    error instanceof Failed ? `The node says: ${error.message}.` : "The node did not give it.",
  );
  if (visit !== mine) return;
  show(dialog, letterView(number, letter));
  dialog.showModal();
}

/** @param {Event} event */
function act({ target }) {
  const control = target instanceof Element && target.closest("button, [role=button]");
  if (!visit || !(control instanceof HTMLElement || control instanceof SVGElement)) return;
  const { pipeline, letter, page, close } = control.dataset;
  if (pipeline) {
    visit.chosen = pipeline;
    draw();
    byId("pipeline").firstElementChild?.scrollIntoView({ block: "nearest" });
  } else if (letter) {
    void openLetter(letter);
  } else if (page) {
    visit.letters.turn(page);
    void listLetters(visit);
  } else if (close !== undefined) {
    dialog.close();
  } else if (control.id === "pause") {
    visit.paused = !visit.paused;
    draw();
  } else if (control.id === "sign-out") {
    signOut();
  }
}

byId("live").addEventListener("click", act);
byId("graph").addEventListener("keydown", (event) => {
  if (event.key !== "Enter" && event.key !== " ") return;
  event.preventDefault();
  act(event);
});
byId("letters").addEventListener("change", ({ target }) => {
  if (!visit || !(target instanceof HTMLSelectElement)) return;
  visit.letters.narrow(target.value);
  void listLetters(visit);
});
findField.addEventListener("input", draw);
byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  setToken(tokenField.value);
  tokenField.value = "";
  show(byId("refusal"));
  void signIn();
});
addEventListener("hashchange", () => takeTokenFromAddress() && signIn());

takeTokenFromAddress();
if (hasToken()) void signIn();
else signOut();
