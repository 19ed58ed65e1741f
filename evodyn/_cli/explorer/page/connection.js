// The tie to the one server that made this page. No other is sent the model, or believed.

import { remember } from "./tab.js";

const RETRY = 1000; // milliseconds
const LOSSES = {
  silent:
    "The explorer does not answer, so nothing here is being updated. If a tunnel has closed, " +
    "open it again and this page goes on. If the explorer has stopped, run evodyn explore again " +
    "and open the new address that it prints.",
  replaced:
    "The explorer that made this page has stopped, and another now has its port. Nothing here " +
    "is being updated. Open the address that the new one printed.",
};

const secret = new URLSearchParams(location.search).get("token");
// So the secret is in no link or screenshot. refused.html brings it back on a reload.
if (remember("secret", secret)) history.replaceState(null, "", location.pathname);

const addressOf = (path) => new URL(`api/${path}?token=${secret}`, location.href);

/** Its events are "change", when it is lost or regained, and "disk", with the server's news. */
class Connection extends EventTarget {
  run = null; // the server's name for itself, which the page never sends
  lost = null; // why, in words

  async send(path, request) {
    if (this.lost) throw new Error(this.lost);
    return this.#fetch(path, request);
  }

  /** Hold a socket open, so that the server cannot go unnoticed. */
  watch() {
    const socket = new WebSocket(addressOf("watch").href.replace("http", "ws"));
    socket.addEventListener("message", ({ data }) => {
      this.dispatchEvent(new CustomEvent("disk", { detail: JSON.parse(data) }));
    });
    socket.addEventListener("close", () => {
      this.#become(this.lost ?? LOSSES.silent);
      setTimeout(() => this.#retry(), RETRY);
    });
  }

  async #fetch(path, request) {
    const response = await fetch(addressOf(path), request).catch(() => {
      throw new Error(LOSSES.silent);
    });
    const run = response.headers.get("Evodyn-Run");
    this.run ??= run;
    if (run !== null && run === this.run) return response;
    this.#become(LOSSES.replaced);
    throw new Error(this.lost);
  }

  async #retry() {
    if (this.lost === LOSSES.replaced) return;
    const answered = await this.#fetch("alive").catch(() => null);
    if (!answered) return setTimeout(() => this.#retry(), RETRY);
    this.watch();
    this.#become(null);
  }

  #become(lost) {
    if (lost === this.lost) return;
    this.lost = lost;
    this.dispatchEvent(new Event("change"));
  }
}

export const connection = new Connection();
