// The equations' box, with numbered lines and a mistake beside its line.

import { byId, html } from "./dom.js";

const PAUSE = 350; // milliseconds without typing, before the text is tried
const MOST_LINES = 5000; // that are numbered

const [box, lines, mistake] = ["equations", "lines", "mistake"].map(byId);
const errors = { reading: null, running: null };

/** A message with its row of carets turned into a highlight, which survives wrapping. */
function marked(message) {
  const [, words, excerpt, gap, carets] = message.match(/^([^]*\n)(.*)\n( *)(\^+)$/) ?? [];
  if (!carets) return [message];
  const piece = (from, to) => [...excerpt].slice(from, to).join("");
  const [from, to] = [gap.length, gap.length + carets.length];
  return [words, piece(0, from).trimStart(), html("mark", {}, piece(from, to) || " "), piece(to)];
}

function layOut() {
  const rows = box.value.split("\n");
  rows.push(...(rows.length > MOST_LINES ? [rows.splice(MOST_LINES).join("\n")] : []));
  lines.replaceChildren(...rows.map((row) => html("div", {}, row)));
  const error = errors.reading ?? errors.running;
  mistake.replaceChildren(...(error ? marked(error.message) : []));
  box.setAttribute("aria-invalid", Boolean(error));
  // A rule that fails as it runs is named with its line.
  const line = error?.line ?? error?.message.match(/\(line (\d+)\)/)?.[1];
  const wrong = line && lines.children[Math.min(line, rows.length) - 1];
  if (wrong) wrong.classList.add("wrong");
  mistake.style.top = `${wrong ? wrong.offsetTop : 0}px`;
  lines.style.minHeight = `${mistake.offsetTop + mistake.offsetHeight}px`;
}

export const editor = {
  get text() {
    return box.value;
  },

  /** Replace the text, as if it had been typed. */
  set text(text) {
    box.value = text;
    box.dispatchEvent(new Event("input"));
  },

  /** `onEdit` is called at each change, and `onPause` when the typing stops. */
  open(text, onEdit, onPause) {
    let timer;
    byId("editor").hidden = false;
    box.value = text;
    box.addEventListener("input", () => {
      layOut();
      onEdit();
      clearTimeout(timer);
      timer = setTimeout(onPause, PAUSE);
    });
    addEventListener("resize", layOut);
    layOut();
  },

  get unreadable() {
    return errors.reading !== null;
  },

  /** Show an error in "reading" or "running" the equations, or with null take it away. */
  complain(stage, error) {
    if (errors[stage] === error) return;
    errors[stage] = error;
    layOut();
  },

  /** The server writes this markup, and escapes the user's names in it. */
  typeset(mathml) {
    byId("typeset").innerHTML = mathml;
  },
};
