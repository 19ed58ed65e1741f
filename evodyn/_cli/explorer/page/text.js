// A text model as the page has it: the equations, with the sliders' values written in.
// The page does this itself, so that it can still be downloaded when the server has gone.

import { entriesOf, itemOf } from "./fitting.js";

/** Flat values as the text of an array of this shape. */
function nested(values, [size, ...inner]) {
  if (size === undefined) return String(values[0]);
  const each = values.length / size;
  const rows = Array.from({ length: size }, (_, at) => values.slice(at * each, (at + 1) * each));
  return `[${rows.map((row) => nested(row, inner)).join(", ")}]`;
}

/** The whole value of a parameter or trait as text, or null if none of its sliders has moved. */
function movedValue(changes, model, name) {
  const item = itemOf(model, name);
  const items = item ? [item] : entriesOf(model, name);
  const own = changes.filter(([changed]) => items.some((one) => one.name === changed));
  if (!own.length) return null;
  const values = items.flatMap((one) =>
    one.values.map((value, at) => own.find(([n, e]) => n === one.name && e === at)?.[2] ?? value),
  );
  return nested(values.map((value) => value ?? "inf"), item ? item.shape : [items.length]);
}

/** The model's `slots` are the server's, and count code points. */
export function withValues({ equations, changes }, model) {
  const characters = [...equations];
  const lastFirst = [...model.slots].sort((one, other) => other[1] - one[1]);
  for (const [name, start, end, before, after] of lastFirst) {
    const value = movedValue(changes, model, name);
    if (value !== null) characters.splice(start, end - start, before + value + after);
  }
  return characters.join("");
}

export const listed = (changes) => changes.map(([name, , value]) => `${name} = ${value}`).join(", ");

/** It differs with the text (by FNV-1a), so that no command reads an earlier download instead. */
export function savedName(stem, text) {
  let hash = 0x811c9dc5;
  for (const byte of new TextEncoder().encode(text)) hash = Math.imul(hash ^ byte, 0x01000193);
  return `${stem}_edited_${(hash >>> 0).toString(36)}.txt`;
}
