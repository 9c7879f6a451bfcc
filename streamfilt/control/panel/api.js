// Requests to the service, and the token that they carry.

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

export function setToken(value) {
  token = value.trim().replace(/[^ -~]/g, "?"); // fetch throws on what a header cannot carry.
  try {
    sessionStorage.setItem(TOKEN_KEY, token);
  } catch {
    // Storage is blocked, so the token lasts until the page is reloaded.
  }
}

/** Moves the token out of the address bar, where a shared screen would show it. */
export function findToken() {
  const linked = new URLSearchParams(location.hash.slice(1)).get("token");
  if (linked) {
    setToken(linked);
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

export async function downloadConfig() {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(await (await request("GET", "config.toml")).blob());
  link.download = "streamfilt.toml";
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
