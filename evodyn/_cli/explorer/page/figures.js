// The other panels. Each function takes the server's answer and a width, and returns elements.

import { Chart, extent, icon, key, marker, swatch } from "./chart.js";
import { html } from "./dom.js";
import { RESIDENT } from "./plot.js";

const BLUE = "#0072b2";
const HEIGHT = 190;
const DEPTH = 12; // a landscape goes no deeper than this many times its typical fitness

const timeLimits = (time) => [time[0], time.at(-1) > time[0] ? time.at(-1) : time[0] + 1];

export function drawDynamics({ time, discrete, charts }, width) {
  return charts.flatMap(({ name, lines, log }, index) => {
    const last = index === charts.length - 1;
    const heights = lines.map(({ values }) => values);
    const chart = new Chart({
      x: timeLimits(time),
      y: extent(log ? heights.flat() : [0, ...heights.flat()], log),
      xLabel: last && (discrete ? "step" : "time"),
      yLabel: name,
      height: Math.max(90, 210 / charts.length) + (last ? 18 : 0),
      width,
      yLog: log,
    });
    lines.forEach(({ colour, times }, at) => {
      chart.line(times, heights[at], { stroke: colour, "stroke-width": 1.4 });
      if (discrete && times.length <= 130) {
        const dots = times.map((t, step) => chart.outline([[t, heights[at][step]]]));
        const d = dots.filter(Boolean).map((dot) => `${dot}h0`).join("");
        chart.path(d, { stroke: colour, "stroke-width": 4, "stroke-linecap": "round" });
      }
    });
    const entries = lines.map(({ colour, label }) => [swatch(colour), label]);
    return lines.length > 1 ? [key(entries), chart.element] : [chart.element];
  });
}

export function drawLandscape({ trait, resident, mutants, fitness, error, log }, width) {
  const known = fitness.flatMap((value, at) => (value === null ? [] : [at]));
  if (!known.length) return [];
  const sizes = known.map((at) => Math.abs(fitness[at]) + error[at]).sort((a, b) => a - b);
  const highest = Math.max(...known.map((at) => fitness[at]));
  const floor = -DEPTH * Math.max(sizes[sizes.length >> 1], highest) || -Infinity;
  const side = (sign) => known.map((at) => [mutants[at], fitness[at] + sign * error[at]]);
  const band = [...side(1), ...side(-1).reverse()];
  const x = [mutants[0], mutants.at(-1)];
  const y = extent([0, ...band.map(([, height]) => Math.max(height, floor))]);
  const labels = { xLabel: `mutant ${trait}`, yLabel: "invasion fitness" };
  const chart = new Chart({ x, y, xLog: log, width, height: HEIGHT, ...labels });
  chart.path(chart.outline(band), { fill: BLUE, opacity: 0.25 });
  chart.line(x, [0, 0], { stroke: "#7f7f7f" });
  chart.line(mutants, fitness, { stroke: BLUE, "stroke-width": 1.8 });
  if (x[0] <= resident && resident <= x[1]) {
    chart.above.append(marker("o", RESIDENT, chart.x(resident), chart.y(0)));
  }
  return [chart.element];
}

export function drawTrajectory({ trait, span, time, values, log }, width) {
  const [x, y] = [timeLimits(time), extent([...span, ...values], log)];
  const labels = { xLabel: "evolutionary time", yLabel: trait };
  const chart = new Chart({ x, y, yLog: log, width, height: HEIGHT, ...labels });
  chart.line(time, values, { stroke: BLUE, "stroke-width": 1.8 });
  if (Number.isFinite(values[0])) {
    chart.above.append(marker("o", RESIDENT, chart.x(time[0]), chart.y(values[0])));
  }
  return [chart.element];
}

export function drawStrategies({ strategies, notes }) {
  const items = strategies.map((one) => html("li", {}, icon(marker(one.marker, one.colour)), one.text));
  return [html("ul", {}, ...items, ...notes.map((note) => html("li", {}, note)))];
}

export function drawCommands({ lines }) {
  return lines.map((line) => html("pre", {}, line));
}
