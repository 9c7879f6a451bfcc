// Changes to the config: they are sent one at a time, in order, and each can be undone.

import { request } from "./api.js";

export const ECHO_MS = 400; // Time for an accepted change to come back as an event.
const DEVICE_TIMEOUT_MS = 60_000;
const MAX_STEPS = 200;

// A version is { config, etag }. A step is { name, before, after, gesture }, with two versions.
const done = [];
const undone = [];
let latest = null;
let queue = Promise.resolve();
let sending = 0; // The length of the queue.
let unsent = null; // The change at the end of the queue, until it is sent.

// Gets the event "change" when the steps or the config change, "replace" after an undo or a change
// made elsewhere, and "restart" when a new run has another filter.
export const steps = new EventTarget();
const announce = (type) => steps.dispatchEvent(new Event(type));

async function versionOf(response) {
  return { config: await response.json(), etag: response.headers.get("ETag") };
}

/** Runs `task` after every change that was made before, a value still being typed included. */
export function afterChanges(task) {
  if (document.activeElement.matches("input")) document.activeElement.blur();
  return enqueue(task);
}

function enqueue(task) {
  unsent = null;
  sending++;
  const result = queue.then(task).finally(() => sending--);
  queue = result.catch(() => {});
  return result;
}

/**
 * Sends a change with `send(config, etag)`, which returns the response, and records it as `name`.
 * Changes with the same `gesture`, such as those of one drag, are undone together. A drag can
 * outpace a slow link, so such a change also replaces one that is still unsent.
 */
export function change(name, send, gesture) {
  if (gesture && unsent?.gesture === gesture) return Object.assign(unsent, { send }).result;
  const own = { gesture, send };
  own.result = enqueue(async () => {
    if (unsent === own) unsent = null;
    const last = done.at(-1);
    const continues = gesture && last?.gesture === gesture && last.after.etag === latest.etag;
    const seen = latest.etag;
    const now = continues ? last.after : await versionOf(await request("GET", "config"));
    const after = await versionOf(await own.send(now.config, seen));
    record({ name, gesture, before: continues ? done.pop().before : now, after });
    return after.config;
  });
  unsent = own;
  return own.result;
}

export function record(step) {
  if (step.before.etag !== step.after.etag) {
    done.push(step);
    done.splice(0, done.length - MAX_STEPS);
    undone.length = 0;
  }
  expect(step.after);
}

export function putConfig({ live, ...config }, etag) {
  return request("PUT", "config", { body: config, headers: { "If-Match": etag } });
}

export function putDevices(body) {
  return request("PUT", "devices", { body, signal: AbortSignal.timeout(DEVICE_TIMEOUT_MS) });
}

/** Returns the step that Undo or Redo would take, and whether the config still fits it. */
export function nextStep(direction) {
  const step = (direction === "undo" ? done : undone).at(-1);
  const from = direction === "undo" ? step?.after : step?.before;
  return { step, possible: Boolean(step) && from.etag === latest.etag };
}

/** Undoes or redoes one step. It fails rather than discard a change that was made elsewhere. */
export function takeStep(direction) {
  return afterChanges(async () => {
    const { step, possible } = nextStep(direction);
    if (!possible) return;
    const [side, from, to] = direction === "undo" ? ["before", done, undone] : ["after", undone, done];
    const { config } = step[side];
    let version = await versionOf(await putConfig(config, latest.etag));
    const moved = ["input", "output"].filter((way) => config.live[way] !== version.config.live[way]);
    if (moved.length) {
      const devices = Object.fromEntries(moved.map((way) => [way, config.live[way] ?? null]));
      version = await versionOf(await putDevices(devices));
    }
    to.push(Object.assign(from.pop(), { [side]: version, gesture: undefined }));
    expect(version);
    announce("replace");
  });
}

// An event can be older than the answer to a change. Showing it would bring back, for a moment, a
// stage that was just removed, so it is held until the newer one has had time to come.

let shown = null; // The last config event that was passed on.
let held = null; // The newest one that was not: its `etag`, and the function that passes it on.
let holding = null;

function expect(version) {
  latest = version;
  clearTimeout(holding);
  holding = held || shown.etag !== version.etag ? setTimeout(release, ECHO_MS) : null;
  if (held?.etag === version.etag) release(); // The event came before the answer.
  announce("change");
}

function release() {
  clearTimeout(holding);
  holding = null;
  const pass = held?.pass;
  held = null;
  pass?.();
}

/** Passes a config event on to `show`, unless it is out of date. */
export function receive(event, show) {
  const pass = () => {
    const [before, restarted] = [latest, shown && shown.run !== event.run];
    shown = latest = event;
    show(event);
    if (before?.etag !== event.etag && !sending) announce("replace");
    if (restarted && before.etag !== event.etag) {
      record({ name: "the restart", before, after: event });
      announce("restart");
    }
    announce("change");
  };
  held = { etag: event.etag, pass };
  if (!holding || event.etag === latest.etag) release();
}
