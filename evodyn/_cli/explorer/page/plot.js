// The pairwise-invasibility plot, with its strategies and the resident.

import { Chart, INK, key, marker, swatch } from "./chart.js";
import { svg } from "./dom.js";

const INVADES = "#a6d3f0";
const UNDECIDED = "#b3b3b3";
export const RESIDENT = "#d55e00";

function patterns() {
  const tile = (id, ...shapes) =>
    svg("pattern", { id, width: 8, height: 8, patternUnits: "userSpaceOnUse" }, ...shapes);
  const hatch = (id, d) =>
    tile(id, svg("rect", { width: 8, height: 8, fill: "#f2f2f2" }), svg("path", { d, stroke: "#999" }));
  return svg(
    "defs",
    {},
    hatch("hatch-extinct", "M0,8L8,0"),
    hatch("hatch-unbounded", "M0,4H8"),
    hatch("hatch-unresolved", "M0,8L8,0M0,0L8,8"),
    tile("several", svg("circle", { cx: 4, cy: 4, r: 0.9, fill: RESIDENT, opacity: 0.6 })),
  );
}

/** The chart and its key. `pick` is called with the resident that is clicked. */
export function drawPlot(plot, width, strategies, resident, pick) {
  const { span, trait, log } = plot;
  const [low, high] = span;
  const labels = { xLabel: `resident ${trait}`, yLabel: `mutant ${trait}` };
  const axes = { x: span, y: span, xLog: log, yLog: log };
  const chart = new Chart({ ...axes, width, height: width - 30, ...labels });
  chart.element.append(patterns());
  chart.element.dataset.points = plot.points;
  const entries = [[swatch(INVADES), "mutant invades"], [swatch("white"), "mutant cannot invade"]];
  const cover = (boxes, fill, meaning) => {
    if (!boxes.length) return;
    chart.boxes(boxes, { fill });
    entries.push([swatch(fill), meaning]);
  };
  const columns = (runs) => runs.map((run) => [...run, low, high]);

  // The regions are those of fitness over (mutant − resident), so each holds on one side only.
  for (const [rings, corner] of [[plot.above, [low, high]], [plot.below, [high, low]]]) {
    const half = svg("path", { d: chart.outline([[low, low], corner, [high, high]]) });
    const style = { class: "invades", fill: INVADES, stroke: INK, "fill-rule": "evenodd" };
    const d = rings.map((ring) => chart.outline(ring) + "Z").join("");
    chart.path(d, { ...style, "clip-path": chart.clip(half) });
  }
  cover(plot.undecided, UNDECIDED, "sign within the error");
  chart.line(span, span);
  for (const { kind, runs } of plot.missing) {
    const known = kind === "extinct" || kind === "unbounded";
    cover(columns(runs), `url(#hatch-${known ? kind : "unresolved"})`, `resident ${kind}`);
  }
  cover(columns(plot.several), "url(#several)", "resident has several attractors");
  for (const { kind, colour, runs } of plot.kinds.length > 1 ? plot.kinds : []) {
    const d = runs.map(([from, to]) => `M${chart.x(from)},${chart.top - 9}H${chart.x(to)}`).join("");
    chart.above.append(svg("path", { d, stroke: colour, "stroke-width": 7 }));
    entries.push([swatch(colour), `top strip: ${kind}`]);
  }

  const dashed = { stroke: RESIDENT, "stroke-width": 1.5, "stroke-dasharray": "5 3" };
  chart.line([resident, resident], span, dashed);
  entries.push([svg("path", { d: "M0,-7V7", ...dashed }), "resident"]);
  const shown = strategies.filter(({ at }) => low <= at && at <= high);
  for (const one of shown) {
    chart.above.append(marker(one.marker, one.colour, chart.x(one.at), chart.y(one.at)));
  }
  for (const one of new Map(shown.map((one) => [one.name, one])).values()) {
    entries.push([marker(one.marker, one.colour), one.name]);
  }
  // Not "click", which is lost if the plot is redrawn while the button is down.
  chart.area.addEventListener("pointerup", (event) => {
    const value = chart.pointedAt(event);
    if (event.button === 0) pick(Math.max(low, Math.min(high, value)));
  });
  return [chart.element, key(entries)];
}
