// Saying when the page is cut off from its server, or no longer matches the model's file.

import { connection } from "./connection.js";
import { notice, warn } from "./notices.js";

/** Returns a function that words the alert again, for when the edits have changed. */
export function alertOnLoss(edits, saveModel) {
  function show() {
    document.body.classList.toggle("lost", connection.lost !== null);
    if (!connection.lost) return warn("lost");
    if (!edits.edited) return warn("lost", notice(connection.lost));
    const fate = edits.unsaved
      ? "Your latest edits are only in this tab. Download them before you leave it."
      : `Your edits are kept, and come back when you explore ${edits.start.name} again.`;
    warn("lost", notice(`${connection.lost}\n${fate}`, { "Download my edits": saveModel }));
  }
  connection.addEventListener("change", show);
  return show;
}

export function alertOnFileChange({ name, stamp }, onChange) {
  let latest = stamp;
  connection.addEventListener("disk", ({ detail }) => {
    if (detail.stamp === latest) return;
    latest = detail.stamp;
    onChange(latest !== stamp);
    if (latest === stamp) return warn("disk");
    if (latest === null) return warn("disk", notice(`${name} is gone, or cannot be read.`));
    const text = `${name} has changed on disk since this page read it.`;
    warn("disk", notice(text, { Reload: () => location.reload() }));
  });
}
