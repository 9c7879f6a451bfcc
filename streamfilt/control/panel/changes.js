// Sends changes one at a time, in order. Each names only what it alters, so that it cannot undo a
// change made elsewhere.

import { request } from "./api.js";

export const ECHO_MS = 400; // Time for an accepted change to come back as an event.

let queue = Promise.resolve();
let waiting = null; // The patch at the end of the queue, while it is still unsent.
let etag = "";

export function noteVersion(tag) {
  etag = tag;
}

function enqueue(send) {
  waiting = null;
  const done = queue.then(async () => noteVersion((await send()).headers.get("ETag")));
  queue = done.catch(() => {});
  return done;
}

/** A drag makes values faster than a slow link takes them, so the latest replaces the unsent. */
export function patchStage(number, fields) {
  const kind = `${number} ${Object.keys(fields)}`;
  if (waiting?.kind === kind) {
    waiting.fields = fields;
    return waiting.done;
  }
  const patch = { kind, fields };
  patch.done = enqueue(() => {
    if (waiting === patch) waiting = null;
    return request("PATCH", `stages/${number}`, { body: patch.fields });
  });
  waiting = patch;
  return patch.done;
}

export function addStage(stage) {
  return enqueue(() => request("POST", "stages", { body: stage }));
}

/** Refused if the chain has changed unseen, when this number might be another stage's. */
export function removeStage(number) {
  return enqueue(() => request("DELETE", `stages/${number}`, { headers: { "If-Match": etag } }));
}
