// The equations' box, with numbered lines and a mistake beside its line.

import { byId, html } from "./dom.js";

const PAUSE = 350; // milliseconds without typing, before the text is tried
const MOST_LINES = 5000; // that are numbered

const [box, lines, mistake] = ["equations", "lines", "mistake"].map(byId);
let wrongLine = null;

function layOut() {
  const rows = box.value.split("\n");
  rows.push(...(rows.length > MOST_LINES ? [rows.splice(MOST_LINES).join("\n")] : []));
  lines.replaceChildren(...rows.map((row) => html("div", {}, row)));
  const wrong = wrongLine && lines.children[Math.min(wrongLine, rows.length) - 1];
  if (wrong) wrong.classList.add("wrong");
  mistake.style.top = `${wrong ? wrong.offsetTop : 0}px`;
  lines.style.minHeight = `${mistake.offsetTop + mistake.offsetHeight}px`;
}

export const editor = {
  get text() {
    return box.value;
  },

  open(text, onEdit) {
    let timer;
    byId("editor").hidden = false;
    box.value = text;
    box.addEventListener("input", () => {
      layOut();
      clearTimeout(timer);
      timer = setTimeout(onEdit, PAUSE);
    });
    addEventListener("resize", layOut);
    layOut();
  },

  /** Show an error, or with none take the last away. */
  complain(error) {
    mistake.textContent = error?.message ?? "";
    box.setAttribute("aria-invalid", Boolean(error));
    wrongLine = error?.line;
    layOut();
  },

  /** The server writes this markup, and escapes the user's names in it. */
  typeset(mathml) {
    byId("typeset").innerHTML = mathml;
  },
};
