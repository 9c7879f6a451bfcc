// Follows the service's event stream, and joins it again whenever it breaks.
// EventSource cannot send the token in a header, so the stream is read with fetch.

import { request } from "./api.js";

const RETRY_MS = 500;
const SILENCE_MS = 4000; // A cut network or a frozen service ends no stream: it just goes quiet.

async function* readEvents(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const blocks = (unfinished + chunk.value).split("\n\n");
    unfinished = blocks.pop();
    for (const block of blocks) {
      const [, name, data] = block.match(/^event: (\w+)\ndata: (.*)$/s);
      yield [name, JSON.parse(data)];
    }
  }
}

/**
 * Calls `handlers[name](data)` for each event, and `handlers.lost(problem)` at each break.
 * Returns a function that starts afresh.
 */
export function followEvents(handlers) {
  let current, retry;

  async function join() {
    clearTimeout(retry);
    current?.abort();
    const own = new AbortController();
    current = own;
    // A hidden tab lets go: the service can rest, and a browser has only six connections to it.
    if (document.hidden) return;
    let problem;
    let watchdog = setTimeout(() => own.abort(), SILENCE_MS);
    try {
      const response = await request("GET", "events", { signal: own.signal });
      for await (const [name, data] of readEvents(response)) {
        clearTimeout(watchdog);
        watchdog = setTimeout(() => own.abort(), SILENCE_MS);
        handlers[name]?.(data);
      }
    } catch (caught) {
      problem = caught;
    }
    clearTimeout(watchdog);
    if (own !== current) return;
    handlers.lost(problem);
    retry = setTimeout(join, RETRY_MS);
  }

  document.addEventListener("visibilitychange", join);
  join();
  return join;
}
