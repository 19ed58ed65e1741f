// The view, and the controls that change it.

import { byId, html, rounded, save, stepFor } from "./dom.js";
import { editor } from "./editor.js";
import { Panels } from "./panels.js";
import { ask, askJson, newestOnly } from "./requests.js";
import { makeSliders } from "./sliders.js";

const FORMATS = { PNG: "png", PDF: "pdf", SVG: "svg", CSV: "csv", netCDF: "nc" };

const start = await askJson("start");
// A reload keeps the sliders and the text, for as long as the same command runs.
const kept = JSON.parse(sessionStorage.getItem(start.run));
const view = kept?.view ?? start.view;
let model = await askJson("controls", view);
let sliders = [];

const itemOf = (from, name) => [...from.traits, ...from.params].find((one) => one.name === name);
const store = {
  get: (name, entry) => view.changes.find(([n, e]) => n === name && e === entry)?.[2],
  set(name, entry, value) {
    view.changes = view.changes.filter(([n, e]) => n !== name || e !== entry);
    if (value !== itemOf(model, name).values[entry]) view.changes.push([name, entry, value]);
    view.changes.sort();
    changed();
  },
};
const resident = () => store.get(view.trait, 0) ?? itemOf(model, view.trait).values[0];
const panels = new Panels({
  view,
  resident,
  ran: (error) => editor.complain("running", error),
  pick(value) {
    store.set(view.trait, 0, value);
    showValues();
  },
});

function remember() {
  try {
    sessionStorage.setItem(start.run, JSON.stringify({ view, text: editor.text }));
  } catch {
    // The text is too long to keep, or the browser keeps nothing.
  }
}

function changed() {
  remember();
  panels.update();
}

function showValues() {
  for (const slider of sliders) slider.show();
  if (view.trait === null) return;
  byId("trait").value = view.trait;
  [byId("from").value, byId("to").value] = view.span ?? itemOf(model, view.trait).span;
  byId("range-error").textContent = "";
}

function layOut() {
  document.body.classList.toggle("no-traits", view.trait === null);
  byId("trait").replaceChildren(...model.traits.map(({ name }) => new Option(name, name)));
  sliders = ["traits", "params"].flatMap((sort) => makeSliders(byId(sort), model[sort], store));
  editor.typeset(model.mathml ?? "");
  showValues();
}

function change(fields) {
  Object.assign(view, fields);
  showValues();
  changed();
}

function within([low, high], value) {
  return (low ?? -Infinity) <= value && value <= (high ?? Infinity);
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
  const { bounds, span } = itemOf(model, view.trait);
  const [low, high] = [Math.min(...places), Math.max(...places)];
  const margin = (high - low) / 2 || (span[1] - span[0]) / 10;
  const [from, to] = [low - margin, high + margin].map((end) => rounded(end, stepFor(margin, 5)));
  change({ span: [Math.max(from, bounds[0] ?? from), Math.min(to, bounds[1] ?? to)] });
}

/** Take the edited equations if they make a model. Sliders stay, unless their line was edited. */
const tryEquations = newestOnly(async (signal) => {
  remember();
  const equations = editor.text;
  const bare = { equations, changes: [], trait: null, span: null };
  const next = await askJson("controls", bare, signal).catch((error) => error);
  if (signal.aborted) return;
  if (next instanceof Error) return editor.complain("reading", next);
  editor.complain("reading", null);
  const same = (name, field) =>
    JSON.stringify(itemOf(model, name)?.[field]) === JSON.stringify(itemOf(next, name)?.[field]);
  const trait = (next.traits.find(({ name }) => name === view.trait) ?? next.traits[0])?.name ?? null;
  Object.assign(view, {
    equations,
    changes: view.changes.filter(
      ([name, , value]) => same(name, "values") && within(itemOf(next, name).bounds ?? [], value),
    ),
    span: trait === view.trait && same(trait, "bounds") ? view.span : null,
    trait,
  });
  model = next;
  layOut();
  changed();
});

function downloads(button, name, content) {
  button.addEventListener("click", async () => {
    button.disabled = true;
    try {
      save(name, await content());
    } catch (error) {
      button.closest("section").querySelector(".error").textContent = error.message;
    }
    button.disabled = false;
  });
  return button;
}

byId("name").textContent = start.name;
document.title = `${start.name} · evodyn`;
byId("trait").addEventListener("change", ({ target }) => change({ trait: target.value, span: null }));
byId("from").addEventListener("change", typedRange);
byId("to").addEventListener("change", typedRange);
byId("zoom").addEventListener("click", zoom);
byId("whole").addEventListener("click", () => change({ span: null }));
byId("reset").addEventListener("click", () => change({ changes: [] }));
for (const place of document.querySelectorAll("[data-result]")) {
  for (const [label, suffix] of Object.entries(FORMATS)) {
    const name = `${place.dataset.result}.${suffix}`;
    const button = html("button", { title: `Download ${name}` }, label);
    place.append(downloads(button, name, async () => (await ask(name, view)).blob()));
  }
}
downloads(byId("save-model"), start.editedName, () => editor.text);
downloads(byId("save-commands"), "commands.sh", async () => {
  return [...Object.values(await askJson("commands", view)), ""].join("\n");
});
document.body.classList.toggle("text-model", view.equations !== null);
if (view.equations !== null) editor.open(kept?.text ?? view.equations, tryEquations);
layOut();
panels.update();
if (kept && view.equations !== null && kept.text !== view.equations) tryEquations();
