// Having the server keep the edited equations, and offering those that it kept before.

import { connection } from "./connection.js";
import { byId, html, save } from "./dom.js";
import { editor } from "./editor.js";
import { inform, notice, warn } from "./notices.js";
import { askJson } from "./requests.js";
import { recall, remember } from "./tab.js";
import { savedName } from "./text.js";

const when = ({ time }) =>
  new Date(1000 * time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

/** The tab's own edits, or else the newest. Never any that were made to other equations. */
function toRestore(edits) {
  const { run, key } = recall("edits") ?? {};
  const own = edits.find((one) => one.key === key);
  if (own || run === connection.run) return own?.fits ? own : null;
  return edits.find(({ fits }) => fits) ?? null;
}

export class Edits {
  #turn = Promise.resolve();

  constructor(start) {
    this.start = start;
    this.original = start.view.equations;
    this.kept = toRestore(start.edits); // what the server has of the editor's text
    this.aside = start.edits.filter((one) => one !== this.kept);
    this.#remember();
    this.#offer();
    if (this.kept) this.#announce();
    byId("to-file").addEventListener("click", () => this.#show(this.original));
    connection.addEventListener("disk", ({ detail }) => this.#compare(detail.edits));
    addEventListener("beforeunload", (event) => this.unsaved && event.preventDefault());
  }

  /** The text to open the editor with. */
  get first() {
    return this.kept?.text ?? this.original;
  }

  get edited() {
    return this.original !== null && editor.text !== this.original;
  }

  get unsaved() {
    return this.edited && editor.text !== this.kept?.text;
  }

  /** Bring the server's copy up to date. */
  keep() {
    byId("edited").hidden = byId("to-file").hidden = !this.edited;
    if (!this.edited) inform("restored");
    return this.#inTurn(() => this.#write());
  }

  #inTurn(job) {
    const succeeded = () => warn("unkept");
    this.#turn = this.#turn.then(job).then(succeeded, (error) => this.#failed(error));
    return this.#turn;
  }

  #failed(error) {
    if (connection.lost) return warn("unkept");
    const risk = this.unsaved ? "Your edits are only in this tab, so download them. " : "";
    warn("unkept", notice(risk + error.message));
  }

  /** The new text is written before the old one is discarded. */
  async #write() {
    const [text, old] = [editor.text, this.kept];
    if (this.edited && !this.unsaved) return;
    if (this.edited) {
      const { key } = await askJson("keep", { text, original: this.original });
      this.kept = { key, text, time: Date.now() / 1000, fits: true };
    } else this.kept = null;
    this.#remember();
    const wanted = [this.kept, ...this.aside].some((one) => one?.key === old?.key);
    if (old && !wanted) await askJson("discard", { key: old.key });
  }

  /** Another tab may have replaced or discarded the edits that this one still shows. */
  #compare(keys) {
    if (this.kept && !keys.includes(this.kept.key)) this.kept = { ...this.kept, text: null };
    if (this.unsaved) this.keep();
  }

  #remember() {
    remember("edits", { run: connection.run, key: this.kept?.key });
  }

  /** Put another text in the editor, and set its present edits aside. */
  #show(text, from = null) {
    return this.#inTurn(async () => {
      await this.#write();
      if (this.unsaved) return; // Something was typed meanwhile.
      const others = this.aside.filter((one) => one !== from && one.key !== this.kept?.key);
      this.aside = this.kept ? [this.kept, ...others] : others;
      this.kept = from && { ...from, text: from.fits ? text : null };
      this.#remember();
      editor.text = text;
      inform("restored");
      this.#offer();
    });
  }

  #discard(edits) {
    if (!confirm(`Discard your edits of ${when(edits)} for good?`)) return;
    this.#inTurn(async () => {
      await askJson("discard", { key: edits.key });
      this.aside = this.aside.filter((one) => one !== edits);
      this.#offer();
    });
  }

  #announce() {
    const text =
      `This page shows your edits of ${when(this.kept)}. ` +
      `They are not in ${this.start.name}, which the explorer never changes.`;
    const actions = { "Use the file's equations": () => this.#show(this.original) };
    inform("restored", notice(text, actions));
  }

  #offer() {
    inform("aside", ...this.aside.map((edits) => this.#offerOf(edits)));
  }

  #offerOf(edits) {
    const { name, stem } = this.start;
    const cause = edits.fits ? "" : `${name} has changed since you edited it here. `;
    const text = `${cause}Your edits of ${when(edits)} are kept, but this page is not using them.`;
    const use = { "Use these edits": () => this.#show(edits.text, edits) };
    const actions = {
      ...(this.original === null ? {} : use),
      "Download these edits": () => save(savedName(stem, edits.text), edits.text),
      Discard: () => this.#discard(edits),
    };
    const preview = html("details", {}, html("summary", {}, "Read them"), html("pre", {}, edits.text));
    return notice(text, actions, preview);
  }
}
