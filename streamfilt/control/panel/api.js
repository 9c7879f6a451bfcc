// Communication with the service: the token, requests and the event stream.

const TOKEN_KEY = "streamfilt-token";
let token = "";

/** A request that was refused (`status` is HTTP's) or never arrived (`status` is 0). */
export class Refusal extends Error {
  constructor(status, message, problems = []) {
    super(message);
    this.status = status;
    this.problems = problems;
  }
}

export const hasToken = () => token !== "";

/** Takes a token, or the whole link that holds it. */
export function setToken(text) {
  const linked = new URLSearchParams(text.match(/#(token=\S*)/)?.[1]).get("token");
  token = (linked ?? text).trim().replace(/[^ -~]/g, "?"); // fetch throws on characters not valid in a header.
  try {
    sessionStorage.setItem(TOKEN_KEY, token);
  } catch {
    // Storage is blocked, so the token lasts until the page is reloaded.
  }
}

/** Moves the token out of the address bar, where a shared screen would show it. */
export function findToken() {
  if (/#token=./.test(location.hash)) {
    setToken(location.hash);
    history.replaceState(null, "", location.pathname);
    return;
  }
  try {
    token = sessionStorage.getItem(TOKEN_KEY) ?? token;
  } catch {
    // As above.
  }
}

export async function request(method, path, { body, headers, signal } = {}) {
  let response;
  try {
    response = await fetch(`api/${path}`, {
      method,
      signal: signal ?? AbortSignal.timeout(10_000),
      body: JSON.stringify(body),
      headers: { Authorization: `Bearer ${token}`, "Content-Type": "application/json", ...headers },
    });
  } catch {
    throw new Refusal(0, "The service did not answer.");
  }
  if (response.ok) return response;
  const answer = await response.json().catch(() => ({ error: "The service did not answer." }));
  throw new Refusal(response.status, answer.error, answer.problems);
}

// EventSource cannot send the token in a header, so the stream is read with fetch.

const RETRY_MS = 500;
const SILENCE_MS = 4000; // After a network failure, a stream goes silent but does not end.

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
 * Reconnects by itself, and returns a function that reconnects at once.
 */
export function followEvents(handlers) {
  let current, retry;

  async function connect() {
    clearTimeout(retry);
    current?.abort();
    const own = new AbortController();
    current = own;
    // A hidden tab disconnects, to save the service work and one of the browser's six connections.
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
    retry = setTimeout(connect, RETRY_MS);
  }

  document.addEventListener("visibilitychange", connect);
  connect();
  return connect;
}
