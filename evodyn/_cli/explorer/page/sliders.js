// A slider and a box for each number of a model.

import { html, rounded, stepFor } from "./dom.js";
import { scaleOf } from "./scales.js";

const MOST_ROWS = 12; // a larger array gets one slider, and a choice of entry
let made = 0;

function entryName({ name, shape, first = [] }, entry) {
  const place = [];
  for (const size of [...shape].reverse()) {
    place.unshift(entry % size);
    entry = Math.floor(entry / size);
  }
  return shape.length ? `${name}[${place.map((at, axis) => at + (first[axis] ?? 0))}]` : name;
}

/** From zero to twice the value. An infinite value arrives as null. */
function reach(value) {
  return value ? [Math.min(0, 2 * value), Math.max(0, 2 * value)] : [0, 1];
}

class Slider {
  /** `store` has `get(name, entry)` and `set(name, entry, value)`. */
  constructor(item, entry, store) {
    Object.assign(this, { item, entry, store });
    const id = `value${++made}`;
    this.label = html("label", { for: id });
    this.slider = html("input", { type: "range" });
    this.box = html("input", { type: "number", step: "any", id });
    this.error = html("p", { class: "error", role: "alert" });
    this.element = html("div", { class: "control" }, this.label, this.slider, this.box, this.error);
    this.slider.addEventListener("input", () => {
      this.box.value = this.item.log ? this.overDecades() : this.slider.value;
      this.typed();
    });
    this.box.addEventListener("input", () => this.typed() && this.place(this.box.valueAsNumber));
  }

  /** A logarithmic slider holds the power of ten. Its value is a round one within the bounds. */
  overDecades() {
    const [low, high] = this.item.bounds;
    const { valueAsNumber: place, step } = this.slider;
    return Math.max(low, Math.min(high, scaleOf(true).roundAt(place, Number(step), 1)));
  }

  /** Pass on the box's value, if it will do. */
  typed() {
    const value = this.box.valueAsNumber;
    const [low, high] = this.item.bounds ?? [];
    let mistake = "";
    if (!Number.isFinite(value)) mistake = "Type a number, such as 0.5 or 1e-3.";
    else if (value < (low ?? -Infinity) || value > (high ?? Infinity)) {
      mistake = `Give a value within the bounds, ${low ?? "−∞"} to ${high ?? "∞"}.`;
    }
    this.complain(mistake);
    if (!mistake) this.slider.setAttribute("aria-valuetext", value);
    if (!mistake) this.store.set(this.item.name, this.entry, value);
    return !mistake;
  }

  complain(mistake) {
    this.error.textContent = mistake;
    this.box.setAttribute("aria-invalid", Boolean(mistake));
  }

  /** Put the slider at `value`, on a track that is long enough for it. */
  place(value) {
    if (this.item.log) {
      const [low, high] = this.item.bounds.map(Math.log10);
      const step = stepFor(high - low, 100);
      // The track ends at or just beyond the bounds, so that both can be reached.
      const min = rounded(Math.floor(low / step + 1e-9) * step, step);
      const max = rounded(Math.ceil(high / step - 1e-9) * step, step);
      Object.assign(this.slider, { min, max, step, value: Math.log10(value) });
      return;
    }
    let [min, max] = this.item.span ?? reach(this.item.values[this.entry]);
    const width = max - min;
    if (value < min) min = this.item.bounds?.[0] ?? value - Math.max(width, -value) / 2;
    if (value > max) max = this.item.bounds?.[1] ?? value + Math.max(width, value) / 2;
    const step = stepFor(max - min, 100);
    // Its stops are round numbers within the track.
    min = rounded(Math.ceil(min / step - 1e-9) * step, step);
    Object.assign(this.slider, { min, max, step, value });
  }

  show() {
    const value = this.store.get(this.item.name, this.entry) ?? this.item.values[this.entry];
    this.label.textContent = entryName(this.item, this.entry);
    this.slider.setAttribute("aria-label", this.label.textContent);
    this.slider.setAttribute("aria-valuetext", value);
    const finite = Number.isFinite(value);
    Object.assign(this.box, { value: finite ? value : "", placeholder: finite ? "" : "infinite" });
    this.complain("");
    this.place(finite ? value : 1);
  }
}

function withChoice(slider) {
  const { first: firsts = [], values } = slider.item;
  const first = firsts.length === 1 ? firsts[0] : 0;
  const last = first + values.length - 1;
  const choice = html("input", { type: "number", min: first, max: last, step: 1, value: first });
  choice.addEventListener("input", () => {
    if (choice.value === "" || !choice.validity.valid) return;
    slider.entry = choice.valueAsNumber - first;
    slider.show();
  });
  const words = `Entry of ${slider.item.name}, ${first} to ${last}`;
  slider.element.prepend(html("label", { class: "pair" }, words, choice));
  return slider;
}

/** One slider for all the entries of a long vector, each of which is a trait of its own. */
function withEntries(entries, store) {
  const slider = new Slider(entries[0], 0, store);
  const choice = html("select", {}, ...entries.map(({ name }) => new Option(name)));
  choice.addEventListener("change", () => {
    slider.item = entries[choice.selectedIndex];
    slider.show();
  });
  const words = `Entry of ${entries[0].vector.name}`;
  slider.element.prepend(html("label", { class: "pair" }, words, choice));
  return slider;
}

function slidersOf(item, items, store) {
  if (item.vector?.size > MOST_ROWS) {
    const entries = items.filter(({ vector }) => vector?.name === item.vector.name);
    return item === entries[0] ? [withEntries(entries, store)] : [];
  }
  if (item.values.length > MOST_ROWS) return [withChoice(new Slider(item, 0, store))];
  return item.values.map((_, entry) => new Slider(item, entry, store));
}

/** Fill `parent` with the sliders of these traits or parameters, and return them. */
export function makeSliders(parent, items, store) {
  const sliders = items.flatMap((item) => slidersOf(item, items, store));
  parent.replaceChildren(...(sliders.length ? sliders.map((one) => one.element) : ["None."]));
  return sliders;
}
