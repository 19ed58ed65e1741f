// Asking the server, so that the newest view wins.

import { connection } from "./connection.js";

/** The server's response. A refusal is thrown, with the `line` of the mistake if it has one. */
export async function ask(path, data, signal) {
  const response = await connection.send(path, {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(data),
    signal,
  });
  if (response.ok) return response;
  const { error, line } = await response.json().catch(() => ({ error: response.statusText }));
  throw Object.assign(new Error(error), { line });
}

export const askJson = async (...question) => (await ask(...question)).json();

/**
 * Runs `work(signal)` for one view at a time, and aborts it for a newer.
 *
 * Work is first left `patience` milliseconds, or a slider that is being dragged would show nothing.
 */
export function newestOnly(work, patience = 0) {
  let [running, timer] = [null, null];
  async function start() {
    clearTimeout(timer);
    running?.controller.abort();
    const mine = (running = { controller: new AbortController(), since: performance.now() });
    timer = null;
    await work(mine.controller.signal);
    if (running !== mine) return;
    running = null;
    if (timer !== null) start();
  }
  return () => {
    const left = running ? running.since + patience - performance.now() : 0;
    if (left <= 0) start();
    else timer ??= setTimeout(start, left);
  };
}
