// Making elements. Strings become text nodes, so a user's names are never read as markup.

export const byId = (id) => document.getElementById(id);

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

export function save(name, content) {
  const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

/** `value` without the digits below `step`. */
export function rounded(value, step) {
  return Number((Math.round(value / step) * step).toPrecision(15));
}

/** The power of ten that divides `width` into at least `count` steps. */
export function stepFor(width, count) {
  return Number(`1e${Math.floor(Math.log10(width / count) + 1e-9)}`);
}
