// Messages at the top of the page. An alert stays in sight as the page scrolls.

import { byId, html } from "./dom.js";

/** `actions` has a function for each button's label. */
export function notice(text, actions = {}, ...more) {
  const buttons = Object.entries(actions).map(([label, act]) => {
    const button = html("button", {}, label);
    button.addEventListener("click", act);
    return button;
  });
  const row = buttons.length ? [html("div", { class: "buttons" }, ...buttons)] : [];
  return html("div", { class: "notice" }, html("p", {}, text), ...row, ...more);
}

const shownIn = (place) => (topic, ...elements) => {
  byId(topic)?.remove();
  if (elements.length) byId(place).append(html("div", { id: topic }, ...elements));
};

/** Show these notices in place of the earlier ones on the topic. With none, take those away. */
export const inform = shownIn("notices");
export const warn = shownIn("alerts");
