// Keeping each panel in step with the view.

import { connection } from "./connection.js";
import { byId } from "./dom.js";
import * as figures from "./figures.js";
import { drawPlot } from "./plot.js";
import { askJson, newestOnly } from "./requests.js";

// What each of the server's two processes is asked, and its patience with an old view.
const QUEUES = [
  { first: ["dynamics", "landscape", "plot-draft"], later: ["commands", "plot"], patience: 250 },
  { first: ["strategies-draft"], later: ["strategies", "trajectory"], patience: 0 },
];
const GIVE_WAY = 250; // milliseconds for which the fine plot leaves the cores to the verdict
const DRAW = {
  dynamics: figures.drawDynamics,
  landscape: figures.drawLandscape,
  strategies: figures.drawStrategies,
  trajectory: figures.drawTrajectory,
  commands: figures.drawCommands,
};
const NAMES = ["plot", ...Object.keys(DRAW)];

/** The part of a view on which a panel depends, as text. */
function keyOf(name, view) {
  const others = view.changes.filter(([changed]) => changed !== view.trait);
  const unused = {
    plot: { changes: others },
    strategies: { changes: others, span: null },
    dynamics: { trait: null, span: null },
  };
  return JSON.stringify({ ...view, ...unused[name] });
}

const wanted = (name, view) => view.trait !== null || name === "dynamics" || name === "commands";

function fill(name, draw) {
  const drawing = byId(name).querySelector(".drawing");
  drawing.replaceChildren(...draw(Math.max(drawing.clientWidth, 240)));
}

export class Panels {
  /** `page` has the current `view`, `resident()`, `pick(resident)`, `ran(error)`, `savedAs()`,
   * and `caveat()` for when the view is not all that the page shows. */
  constructor(page) {
    this.page = page;
    // For each panel: the `key` last answered, whether by a `draft`, and the last good `data`.
    this.shown = Object.fromEntries(NAMES.map((name) => [name, {}]));
    this.queues = QUEUES.map(({ first, later, patience }) =>
      newestOnly((signal) => this.work([...this.stalestFirst(first), ...later], signal), patience),
    );
    addEventListener("resize", () => {
      for (const name in DRAW) this.draw(name);
      this.refresh();
    });
  }

  update() {
    for (const restart of this.queues) restart();
    this.refresh();
  }

  /** Ask again for these panels, though the view is the same. */
  renew(names = NAMES) {
    for (const name of names) this.shown[name].key &&= "void";
    this.update();
  }

  current(name) {
    return this.shown[name].key === keyOf(name, this.page.view);
  }

  /** A panel's answer for the present view, if it has come. */
  answer(name) {
    return this.current(name) && !this.shown[name].failed ? this.shown[name].data : undefined;
  }

  strategies() {
    return this.answer("strategies")?.strategies ?? [];
  }

  /** So the panels take turns while a slider is dragged. */
  stalestFirst(questions) {
    const time = (question) => this.shown[question.split("-")[0]].time ?? 0;
    return [...questions].sort((one, other) => time(one) - time(other));
  }

  async work(questions, signal) {
    const view = structuredClone(this.page.view);
    const request = { ...view, savedAs: this.page.savedAs() };
    for (const question of questions) {
      const [name, draft] = question.split("-");
      const [panel, key] = [this.shown[name], keyOf(name, view)];
      if (!wanted(name, view) || (panel.key === key && (draft || !panel.draft))) continue;
      if (question === "plot") await new Promise((resume) => setTimeout(resume, GIVE_WAY));
      const answer = await askJson(question, request, signal).catch((error) => error);
      if (signal.aborted || connection.lost) return;
      const failed = answer instanceof Error;
      Object.assign(panel, { key, failed, draft: draft && !failed, time: performance.now() });
      byId(name).classList.toggle("failed", failed);
      byId(name).querySelector(".error").textContent = failed ? answer.message : "";
      if (name === "dynamics") this.page.ran(failed ? answer : null);
      if (!failed) {
        panel.data = answer;
        const words = [answer.text, ...(answer.cautions ?? [])];
        byId(name).querySelector(".text").textContent = words.filter(Boolean).join(" ");
        if (name in DRAW) this.draw(name);
      }
      this.refresh();
    }
  }

  draw(name) {
    const { data } = this.shown[name];
    if (data) fill(name, (width) => DRAW[name](data, width));
  }

  /** Mark what is out of date, and redraw what shows several answers at once. */
  refresh() {
    const names = NAMES.filter((name) => wanted(name, this.page.view));
    for (const name of names) byId(name).setAttribute("aria-busy", !this.current(name));
    let status = names.some((name) => this.shown[name].failed) ? "Failed in part" : "Up to date";
    status = this.page.caveat() ?? status;
    if (names.some((name) => !this.current(name) || this.shown[name].draft)) status = "Working…";
    if (names.some((name) => !this.shown[name].key)) status = "Compiling, for some seconds…";
    byId("status").textContent = connection.lost ? "Not connected" : status;
    byId("fate").textContent = this.answer("trajectory")?.fate ?? "";

    const plot = this.shown.plot.data;
    if (!plot) return;
    // A plot that is left from an earlier view keeps its own marks.
    if (this.answer("plot")) plot.marks = this.strategies();
    const ours = plot.trait === this.page.view.trait;
    const pick = (value) => ours && this.page.pick(value);
    const resident = ours ? this.page.resident() : null;
    fill("plot", (width) => drawPlot(plot, width, plot.marks ?? [], resident, pick));
  }
}
