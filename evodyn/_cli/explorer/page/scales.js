// Linear and logarithmic scales. `to` gives the place of a value along one, and `from` the value.

import { rounded, stepFor } from "./dom.js";

const NARROW = 30; // the ratio of the ends, below which powers of ten are too few to read a scale by

function evenTicks([low, high], count, least = 0) {
  const power = stepFor(high - low, count);
  const fitting = [1, 2, 5, 10].find((factor) => (high - low) / (factor * power) <= count + 1);
  const step = Math.max(fitting * power, least);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length }, (_, index) => rounded((first + index) * step, step));
}

const LINEAR = {
  to: (value) => value,
  from: (place) => place,
  ticks: evenTicks,
  /** The value at `place`, with no more digits than tell `count` parts of this `width` apart. */
  roundAt: (place, width, count) => rounded(place, stepFor(width, count)),
};

const LOGARITHMIC = {
  // A missing value arrives as null, which has no place on either scale.
  to: (value) => (value === null ? NaN : Math.log10(value)),
  from: (place) => 10 ** place,
  ticks([low, high], count) {
    if (high >= NARROW * low) {
      return evenTicks([low, high].map(Math.log10), count, 1).map((power) => Number(`1e${power}`));
    }
    const decades = [0, 1, 2].map((more) => Math.floor(Math.log10(low)) + more);
    const round = decades.flatMap((power) => [1, 2, 5].map((digit) => Number(`${digit}e${power}`)));
    const shown = round.filter((value) => low <= value && value <= high);
    return shown.length >= 3 ? shown : evenTicks([low, high], count);
  },
  roundAt: (place, width, count) => rounded(10 ** place, stepFor(10 ** place * width, count)),
};

export const scaleOf = (log) => (log ? LOGARITHMIC : LINEAR);
