// The buttons that download figures, data and commands.

import { byId, html, save } from "./dom.js";
import { ask } from "./requests.js";

const FORMATS = { PNG: "png", PDF: "pdf", SVG: "svg", CSV: "csv", netCDF: "nc" };

function downloads(button, name, request) {
  button.addEventListener("click", async () => {
    button.disabled = true;
    try {
      const response = await ask(name, await request());
      save(name, await response.blob());
    } catch (error) {
      button.closest("section").querySelector(".error").textContent = error.message;
    }
    button.disabled = false;
  });
  return button;
}

/** `request()` gives the present view. */
export function offerDownloads(request) {
  for (const place of document.querySelectorAll("[data-result]")) {
    for (const [label, suffix] of Object.entries(FORMATS)) {
      const name = `${place.dataset.result}.${suffix}`;
      place.append(downloads(html("button", { title: `Download ${name}` }, label), name, request));
    }
  }
  downloads(byId("save-commands"), "commands.sh", request);
}
