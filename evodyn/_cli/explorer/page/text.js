// A text model as the page has it: the equations, with the sliders' values written in.
// The page does this itself, so that it can still be downloaded when the server has gone.

/** `slots` are the server's, and count code points. */
export function withValues({ equations, changes }, slots) {
  const values = new Map(changes.map(([name, , value]) => [name, value]));
  const characters = [...equations];
  const lastFirst = [...slots].sort((one, other) => other[1] - one[1]);
  for (const [name, start, end, before, after] of lastFirst) {
    if (values.has(name)) characters.splice(start, end - start, before + values.get(name) + after);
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
