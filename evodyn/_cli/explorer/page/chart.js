// Axes, lines and keys in SVG. Matplotlib would take longer to draw a panel than to calculate it.

import { html, svg } from "./dom.js";
import { scaleOf } from "./scales.js";

export const INK = "#1a1a1a";
const MARGIN = { left: 66, right: 16, top: 14, bottom: 38 };
const PIXELS = 400; // across a chart, roughly
const MARKERS = {
  o: "M-5,0a5,5 0 1,0 10,0a5,5 0 1,0 -10,0",
  D: "M0,-6.5L6.5,0L0,6.5L-6.5,0Z",
  s: "M-5,-5H5V5H-5Z",
  "^": "M0,-6L6,5H-6Z",
  v: "M0,6L6,-5H-6Z",
  h: "M0,-6L5.2,-3V3L0,6L-5.2,3V-3Z",
  P: "M-2,-6H2V-2H6V2H2V6H-2V2H-6V-2H-2Z",
};
let clips = 0;

/** Limits that hold these values, with a little room. */
export function extent(values, log = false) {
  const scale = scaleOf(log);
  const known = values.map(scale.to).filter(Number.isFinite);
  if (!known.length) return [-1, 1].map(scale.from);
  const low = known.reduce((a, b) => Math.min(a, b));
  const high = known.reduce((a, b) => Math.max(a, b));
  const size = Math.max(-low, high);
  const room = high - low > 1e-9 * size ? 0.05 * (high - low) : 0.1 * size || 1;
  return [low - room, high + room].map(scale.from);
}

function label(value) {
  const size = Math.abs(value);
  const text = size && (size < 1e-3 || size >= 1e6) ? value.toExponential() : String(value);
  return text.replace("e+", "e").replaceAll("-", "−");
}

export function marker(shape, fill, x = 0, y = 0) {
  return svg("path", { d: MARKERS[shape], fill, stroke: INK, transform: `translate(${x},${y})` });
}

export function icon(shape) {
  return svg("svg", { viewBox: "-7 -7 14 14", width: 14, height: 14, "aria-hidden": true }, shape);
}

export function swatch(fill) {
  return svg("path", { d: "M-6,-6H6V6H-6Z", fill, stroke: "#777", "stroke-width": 0.6 });
}

/** A key, from pairs of a shape and its meaning. */
export function key(entries) {
  const items = entries.map(([shape, text]) => html("span", {}, icon(shape), text));
  return html("div", { class: "key" }, ...items);
}

/** Axes over the limits `x` and `y`. `xLog` and `yLog` make them logarithmic. */
export class Chart {
  constructor({ x, y, xLabel, yLabel, height, width, xLog = false, yLog = false }) {
    const [left, right] = [MARGIN.left, width - MARGIN.right];
    const [top, bottom] = [MARGIN.top, height - (xLabel ? MARGIN.bottom : 20)];
    const frame = { x: left, y: top, width: right - left, height: bottom - top };
    const [across, up] = [scaleOf(xLog), scaleOf(yLog)];
    const share = ({ to }, [low, high], value) => (to(value) - to(low)) / (to(high) - to(low));
    Object.assign(this, { top, limits: x, across });
    this.x = (value) => left + frame.width * share(across, x, value);
    this.y = (value) => bottom - frame.height * share(up, y, value);
    const name = xLabel ? `${yLabel} against ${xLabel}` : yLabel;
    const viewBox = `0 0 ${width} ${height}`;
    this.element = svg("svg", { class: "chart", viewBox, role: "img", "aria-label": name });
    this.inside = svg("g", { "clip-path": this.clip(svg("rect", frame)) });
    this.area = svg("rect", { ...frame, class: "area", fill: "transparent", stroke: INK });
    this.above = svg("g", { "pointer-events": "none" });
    this.element.append(this.inside, this.area, this.above);

    const text = (words, x, y, anchor, more = {}) =>
      this.element.append(svg("text", { x, y, "text-anchor": anchor, ...more }, words));
    const tick = (d) => this.element.append(svg("path", { d, stroke: INK }));
    for (const value of across.ticks(x, 5)) {
      tick(`M${this.x(value)},${bottom}v4`);
      text(label(value), this.x(value), bottom + 16, "middle");
    }
    for (const value of up.ticks(y, frame.height > 120 ? 5 : 3)) {
      tick(`M${left},${this.y(value)}h-4`);
      text(label(value), left - 6, this.y(value) + 4, "end");
    }
    if (xLabel) text(xLabel, (left + right) / 2, height - 5, "middle");
    text(yLabel, -(top + bottom) / 2, 11, "middle", { transform: "rotate(-90)" });
  }

  /** A reference to `shape`, for a clip-path. */
  clip(shape) {
    this.element.append(svg("clipPath", { id: `clip${++clips}` }, shape));
    return `url(#clip${clips})`;
  }

  /** The outline through pairs of values, broken where one is missing. */
  outline(points) {
    let joined = false;
    const steps = points.map(([x, y]) => {
      const pen = joined ? "L" : "M";
      joined = Number.isFinite(x) && Number.isFinite(y);
      // Browsers misdraw lines that end very far outside.
      const height = Math.max(-1e5, Math.min(1e5, this.y(y)));
      return joined ? `${pen}${this.x(x).toFixed(2)},${height.toFixed(2)}` : "";
    });
    return steps.join("");
  }

  path(d, style) {
    return this.inside.appendChild(svg("path", { d, fill: "none", ...style }));
  }

  line(xs, ys, style) {
    const d = this.outline(xs.map((x, index) => [x, ys[index]]));
    return this.path(d, { stroke: INK, "stroke-linejoin": "round", ...style });
  }

  /** Rectangles, each as [left, right, bottom, top]. */
  boxes(boxes, style) {
    const corners = ([l, r, b, t]) => this.outline([[l, b], [r, b], [r, t], [l, t]]) + "Z";
    return this.path(boxes.map(corners).join(""), style);
  }

  /** The value on the horizontal axis under the pointer, with the digits that a pixel tells. */
  pointedAt(event) {
    const box = this.area.getBBox();
    const point = new DOMPoint(event.clientX, event.clientY);
    const { x } = point.matrixTransform(this.element.getScreenCTM().inverse());
    const [low, high] = this.limits.map(this.across.to);
    return this.across.roundAt(low + ((high - low) * (x - box.x)) / box.width, high - low, PIXELS);
  }
}
