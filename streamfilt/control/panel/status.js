// The state of the run: header, figures, meters, and the banner while something is away.

import { hasToken } from "./api.js";
import { byId, setText } from "./dom.js";
import { drawMeterScale, Meter } from "./meters.js";
import { hertz } from "./units.js";

const FIGURES_EVERY_MS = 250; // Any faster and the digits cannot be read.
const STATES = { starting: "Starting", running: "Running", reconnecting: "Reconnecting" };

const meters = { input: new Meter("Input"), output: new Meter("Output") };
let clipsBefore = Infinity;
let figuresAt = -Infinity;
drawMeterScale();

function showState(state, label, banner) {
  document.body.dataset.state = state;
  setText(byId("state"), label);
  setText(byId("banner"), banner);
  byId("banner").hidden = !banner;
  const reachable = state !== "away" && state !== "locked";
  byId("chain").disabled = byId("download").disabled = byId("handles").inert = !reachable;
  byId("sign-in").hidden = state !== "locked";
}

function showFigures(status) {
  const layout = ["mono", "stereo"][status.channels - 1] ?? `${status.channels} channels`;
  const figures = {
    stream: status.sample_rate ? `${hertz(status.sample_rate)} ${layout}` : "–",
    latency: status.latency_ms === null ? "–" : `${status.latency_ms.toFixed(1)} ms`,
    load: `${(100 * status.load).toFixed(1)}%`,
    dropouts: status.dropouts.toLocaleString("en"),
    clips: status.clips.toLocaleString("en"),
  };
  for (const [id, text] of Object.entries(figures)) setText(byId(id), text);
  byId("dropouts").classList.toggle("raised", status.dropouts > 0);
  byId("clips").classList.toggle("raised", status.clips > 0);
  const output = status.output === "none" ? "no output" : status.output;
  const route = [status.input, output].filter(Boolean).join(" → ");
  setText(byId("devices"), status.recording ? `${route} · recording` : route);
  byId("devices").title = route;
}

export function showStatus(status) {
  const cause = status.last_error ? ` (${status.last_error})` : "";
  const banner = `The audio device is away${cause}. Filtering resumes when it returns.`;
  const label = STATES[status.state] ?? "Stopped";
  showState(status.state, label, status.state === "reconnecting" ? banner : "");
  meters.input.show(status.input_peak);
  meters.output.show(status.output_peak, status.clips > clipsBefore);
  clipsBefore = status.clips;
  if (performance.now() - figuresAt < FIGURES_EVERY_MS) return;
  figuresAt = performance.now();
  showFigures(status);
}

export function showLost(problem) {
  for (const meter of Object.values(meters)) meter.show([]);
  if (problem?.status === 401) {
    showState("locked", "Token needed", "");
    setText(byId("wrong-token"), hasToken() ? "The token was not accepted." : "");
  } else if (problem?.status === 403 || problem?.status === 429) {
    showState("away", "Refused", `The service refused this panel: ${problem.message}.`);
  } else {
    showState("away", "Offline", "The service is away. This page reconnects when it returns.");
  }
}
