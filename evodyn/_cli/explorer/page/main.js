// The view, and the controls that change it.

import { alertOnFileChange, alertOnLoss } from "./alerts.js";
import { connection } from "./connection.js";
import { byId, save } from "./dom.js";
import { offerDownloads } from "./downloads.js";
import { editor } from "./editor.js";
import { Edits } from "./edits.js";
import { accepts, controlsOf, entriesOf, fitted, itemOf, within } from "./fitting.js";
import { inform, notice, warn } from "./notices.js";
import { Panels } from "./panels.js";
import { askJson, newestOnly } from "./requests.js";
import { scaleOf } from "./scales.js";
import { makeSliders } from "./sliders.js";
import { recall, remember } from "./tab.js";
import { listed, savedName, withValues } from "./text.js";

const start = await askJson("start", {}).catch((error) => {
  withoutModel(`${error.message}\nThen reload this page.`);
  throw error;
});
const edits = new Edits(start);
const isText = start.view.equations !== null;
const view = { ...start.view };
let model = null; // until one has been read without a mistake
let sliders = [];
let outdated = false; // whether the file has changed since it was read

const store = {
  get: (name, entry) => view.changes.find(([n, e]) => n === name && e === entry)?.[2],
  set(name, entry, value) {
    put(name, entry, value);
    if (itemOf(model, name).vector?.simplex) makeWay(itemOf(model, name), value);
    view.changes.sort();
    changed();
  },
};

function put(name, entry, value) {
  view.changes = view.changes.filter(([n, e]) => n !== name || e !== entry);
  if (value !== itemOf(model, name).values[entry]) view.changes.push([name, entry, value]);
}

/** The other shares take what is left, in their proportions, or else in those that were written. */
function makeWay(share, value) {
  const others = entriesOf(model, share.vector.name).filter((one) => one !== share);
  const total = (values) => values.reduce((sum, one) => sum + one, 0);
  const weights = [
    others.map(({ name, values }) => store.get(name, 0) ?? values[0]),
    others.map(({ values }) => values[0]),
    others.map(() => 1),
  ].find(total);
  for (const [at, { name }] of others.entries()) {
    put(name, 0, Number((((1 - value) * weights[at]) / total(weights)).toPrecision(12)));
  }
  for (const slider of sliders) if (others.includes(slider.item)) slider.show();
}

const resident = () => store.get(view.trait, 0) ?? itemOf(model, view.trait).values[0];
const savedAs = () => (isText ? savedName(start.stem, withValues(view, model)) : "");
const panels = new Panels({
  view,
  resident,
  savedAs,
  caveat,
  ran: (error) => editor.complain("running", error),
  pick(value) {
    store.set(view.trait, 0, value);
    showValues();
  },
});

function caveat() {
  if (isText && editor.text !== view.equations) {
    return editor.unreadable ? "Showing the last equations without a mistake" : "Working…";
  }
  return outdated ? "Showing the model from before its file changed" : null;
}

function withoutModel(reason) {
  document.body.classList.add("no-model");
  byId("status").textContent = "No model";
  warn("problem", notice(reason));
}

/** The typeset equations have the sliders' values, as the download does. */
const typeset = newestOnly(async (signal) => {
  const equations = withValues(view, model);
  const answer = await askJson("typeset", { equations }, signal).catch(() => null);
  if (!signal.aborted) editor.typeset(answer?.mathml ?? "");
}, 250);

function changed() {
  remember("controls", { run: connection.run, ...controlsOf(view, model) });
  panels.update();
  if (!isText) return;
  const moved = `The sliders replace values in this text: ${listed(view.changes)}.`;
  byId("moved").textContent = view.changes.length ? `${moved} The download has them.` : "";
  typeset();
}

function showValues() {
  for (const slider of sliders) slider.show();
  if (view.trait === null) return;
  byId("trait").value = view.trait;
  [byId("from").value, byId("to").value] = view.span ?? itemOf(model, view.trait).span;
  byId("range-error").textContent = "";
}

function layOut() {
  document.body.classList.remove("no-model");
  warn("problem");
  document.body.classList.toggle("no-traits", view.trait === null);
  byId("trait").replaceChildren(...model.traits.map(({ name }) => new Option(name, name)));
  sliders = ["traits", "params"].flatMap((sort) => makeSliders(byId(sort), model[sort], store));
  showValues();
}

function change(fields) {
  Object.assign(view, fields);
  showValues();
  changed();
}

function typedRange() {
  const span = [byId("from").valueAsNumber, byId("to").valueAsNumber];
  const { bounds } = itemOf(model, view.trait);
  if (span[0] < span[1] && span.every((end) => within(bounds, end))) return change({ span });
  const limits = `${bounds[0] ?? "−∞"} to ${bounds[1] ?? "∞"}`;
  byId("range-error").textContent = `Give a lower and a higher value, within ${limits}.`;
}

function zoom() {
  const places = panels.strategies().map(({ at }) => at);
  if (!places.length) return (byId("range-error").textContent = "No strategy is known to zoom to.");
  const { bounds, span, log } = itemOf(model, view.trait);
  const scale = scaleOf(log);
  const [low, high] = [Math.min(...places), Math.max(...places)].map(scale.to);
  const margin = (high - low) / 2 || (scale.to(span[1]) - scale.to(span[0])) / 10;
  const [from, to] = [low - margin, high + margin].map((end) => scale.roundAt(end, margin, 5));
  change({ span: [Math.max(from, bounds[0] ?? from), Math.min(to, bounds[1] ?? to)] });
}

/** A reload keeps the sliders, for as long as the same command runs. */
function firstControls(first) {
  const kept = recall("controls");
  if (kept?.run === connection.run) return kept;
  const refused = start.view.changes.filter((one) => !accepts(first, one));
  const text = `These equations have no place for ${listed(refused)}, so that is not set.`;
  if (refused.length) inform("unset", notice(text));
  return start.view;
}

function refuse(error) {
  if (isText) editor.complain("reading", error);
  if (model) return panels.refresh();
  if (!isText) return withoutModel(error.message);
  const remedy = edits.edited ? "Mend it below." : "Mend it below, or in the file and reload.";
  const owner = edits.edited ? "Your edits have" : `${start.name} has`;
  withoutModel(`${owner} a mistake, which is shown beside the equations. ${remedy}`);
}

/** Take the editor's equations, or the Python model, if there is no mistake. */
async function readModel(signal) {
  const equations = isText ? editor.text : null;
  const bare = { ...view, equations, changes: [], trait: null, span: null };
  const next = await askJson("controls", bare, signal).catch((error) => error);
  if (signal?.aborted || connection.lost || (isText && equations !== editor.text)) return;
  if (next instanceof Error) return refuse(next);
  editor.complain("reading", null);
  const controls = model ? controlsOf(view, model) : firstControls(next);
  Object.assign(view, { equations }, fitted(controls, next));
  model = next;
  layOut();
  changed();
}

const tryModel = newestOnly(readModel);

/** A download may be asked for before the last keystroke has been tried. */
async function catchUp() {
  if (isText && editor.text !== view.equations) await readModel();
}

/** Text that is not yet a model has no slots for the sliders, so it goes as it was typed. */
async function saveModel() {
  await catchUp();
  warn("as-typed");
  if (model && editor.text === view.equations) return save(savedAs(), withValues(view, model));
  const unset = `The sliders had ${listed(view.changes)}, which this text lacks.`;
  const text = view.changes.length ? `${editor.text}\n# ${unset}\n` : editor.text;
  save(savedName(start.stem, text), text);
  const caution = "The download is the text as typed, and not the model that the panels show.";
  if (model) warn("as-typed", notice(view.changes.length ? `${caution} ${unset}` : caution));
}

const alertAgain = alertOnLoss(edits, saveModel);

function edited() {
  edits.keep();
  warn("as-typed");
  alertAgain();
  if (model) panels.refresh();
}

byId("name").textContent = start.name;
document.title = `${start.name} · evodyn`;
byId("trait").addEventListener("change", ({ target }) => change({ trait: target.value, span: null }));
byId("from").addEventListener("change", typedRange);
byId("to").addEventListener("change", typedRange);
byId("zoom").addEventListener("click", zoom);
byId("whole").addEventListener("click", () => change({ span: null }));
byId("reset").addEventListener("click", () => change({ changes: [] }));
byId("save-model").addEventListener("click", saveModel);
offerDownloads(async () => {
  await catchUp();
  return { ...view, savedAs: savedAs() };
});
alertOnFileChange(start, (differs) => {
  outdated = differs;
  if (model) panels.renew(["commands"]);
});
connection.addEventListener("change", () => {
  if (model) panels.renew();
  if (!connection.lost && !start.problem) tryModel();
});
connection.watch();
document.body.classList.toggle("text-model", isText);
if (isText) {
  editor.open(edits.first, edited, tryModel);
  edits.keep();
}
if (start.problem) withoutModel(start.problem);
else tryModel();
