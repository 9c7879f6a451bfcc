// The state of the run: header, figures, meters, and the banner shown while disconnected.

import { hasToken } from "./api.js";
import { byId, element, resize, setText } from "./dom.js";
import { clamp, decibels, hertz, signed } from "./units.js";

const FIGURES_EVERY_MS = 250; // Any faster and the digits cannot be read.
const STATES = { starting: "Starting", running: "Running", reconnecting: "Reconnecting" };
const FLOOR_DB = -60;
const MARKS_DB = [0, -6, -12, -18, -24, -36, -48, -60];
const FALL_DB_PER_S = 24;
const HOLD_MS = 1500;
const FULL_SCALE = 32767 / 32768; // The largest sample of a 16-bit converter.

const percent = (db) => `${clamp(100 * (1 - db / FLOOR_DB), 0, 100).toFixed(1)}%`;

class Bar {
  root = element("div", { className: "bar" });
  heldDb = -Infinity;
  #db = -Infinity;
  #shownAt = 0;
  #heldAt = 0;

  constructor(name) {
    this.root.setAttribute("role", "meter");
    this.root.setAttribute("aria-label", name);
    this.root.setAttribute("aria-valuemin", FLOOR_DB);
    this.root.setAttribute("aria-valuemax", 0);
  }

  show(peak) {
    const now = performance.now();
    this.#db = Math.max(decibels(peak), this.#db - (FALL_DB_PER_S * (now - this.#shownAt)) / 1000);
    this.#shownAt = now;
    if (decibels(peak) >= this.heldDb || now - this.#heldAt > HOLD_MS) {
      this.heldDb = this.#db > FLOOR_DB ? this.#db : decibels(peak); // Never inside the bar.
      this.#heldAt = now;
    }
    this.root.style.setProperty("--level", percent(this.#db));
    this.root.style.setProperty("--held", percent(this.heldDb));
    this.root.setAttribute("aria-valuenow", Math.round(clamp(this.#db, FLOOR_DB, 0)));
  }
}

/** A bar for each channel, a held peak, and a clip light that stays on until pressed. */
class Meter {
  #bars = [];

  /** `side` is "Input" or "Output". */
  constructor(side) {
    this.side = side;
    this.root = byId(`${side.toLowerCase()}-meter`);
    this.light = this.root.querySelector(".clip");
    this.light.addEventListener("click", () => this.#setLight(false));
    this.#setLight(false);
  }

  show(peaks, clipped = false) {
    const makeBar = (channel) => new Bar(`${this.side} channel ${channel + 1}`);
    resize(this.#bars, peaks.length, this.root.querySelector(".bars"), makeBar);
    this.#bars.forEach((bar, channel) => bar.show(peaks[channel]));
    const heldDb = Math.max(...this.#bars.map((bar) => bar.heldDb));
    setText(this.root.querySelector(".peak"), heldDb > -100 ? signed(heldDb, 1) : "−∞");
    if (clipped || peaks.some((peak) => peak >= FULL_SCALE)) this.#setLight(true);
  }

  #setLight(on) {
    const name = on ? `${this.side} clipped; press to reset` : `${this.side} has not clipped`;
    this.light.classList.toggle("on", on);
    this.light.title = name;
    this.light.setAttribute("aria-label", name);
  }
}

function drawMeterScale() {
  for (const db of MARKS_DB) {
    const mark = element("span", { textContent: signed(db) });
    mark.style.setProperty("--level", percent(db));
    byId("meter-scale").append(mark);
  }
}

const meters = { input: new Meter("Input"), output: new Meter("Output") };
let clipsBefore = Infinity;
let unsaved = false;
let figuresAt = -Infinity;
drawMeterScale();

function showState(state, label, banner) {
  document.body.dataset.state = state;
  setText(byId("state"), label);
  setText(byId("banner"), banner);
  byId("banner").hidden = !banner;
  const reachable = state !== "offline" && state !== "locked";
  byId("chain").disabled = byId("file").disabled = byId("handles").inert = !reachable;
  byId("choose-devices").disabled = !reachable;
  byId("sign-in").hidden = state !== "locked";
}

function showFigures(status) {
  const layout = ["mono", "stereo"][status.channels - 1] ?? `${status.channels} channels`;
  const rates = new Set([status.sample_rate, status.output_sample_rate].filter(Boolean));
  const figures = {
    stream: rates.size ? `${[...rates].map(hertz).join(" → ")} ${layout}` : "–",
    latency: status.latency_ms === null ? "unknown" : `${status.latency_ms.toFixed(1)} ms`,
    drift: `${signed(status.drift_ppm ?? 0, 1)} ppm`,
    moving: status.adaptive_cutoffs_hz.map((hz) => hertz(Math.round(hz))).join(", "),
    load: `${(100 * status.load).toFixed(1)}%`,
    dropouts: status.dropouts.toLocaleString("en"),
    clips: status.clips.toLocaleString("en"),
  };
  for (const [id, text] of Object.entries(figures)) setText(byId(id), text);
  byId("drift").parentElement.hidden = status.drift_ppm === null;
  byId("moving").parentElement.hidden = !figures.moving;
  byId("dropouts").classList.toggle("raised", status.dropouts > 0);
  byId("clips").classList.toggle("raised", status.clips > 0);
  const outputs = [status.output === "none" ? null : status.output, status.virtual_mic];
  const output = outputs.filter(Boolean).join(" and ") || (status.output && "no output");
  const route = [status.input, output].filter(Boolean).join(" → ");
  setText(byId("devices"), status.recording ? `${route} · recording` : route);
}

export function showStatus(status) {
  const cause = status.last_error ? ` (${status.last_error})` : "";
  const banner = `The audio device is disconnected${cause}. Filtering resumes when it returns.`;
  const label = STATES[status.state] ?? "Stopped";
  showState(status.state, label, status.state === "reconnecting" ? banner : "");
  meters.input.show(status.input_peak);
  meters.output.show(status.output_peak, status.clips > clipsBefore);
  clipsBefore = status.clips;
  unsaved = status.unsaved;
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
    showState("offline", "Refused", `The service refused this panel: ${problem.message}.`);
  } else {
    const advice = "If it was restarted without --control, run streamfilt panel for a new link.";
    const loss = unsaved ? " A restart drops the unsaved changes." : "";
    const banner = `The service is not responding, and this page keeps trying. ${advice}${loss}`;
    showState("offline", "Offline", banner);
  }
}
