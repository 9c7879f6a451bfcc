// Peak meters: a bar for each channel, a held peak, and a clip light that stays on until pressed.

import { byId, element, resize, setText } from "./dom.js";
import { clamp, decibels, signed } from "./units.js";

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
      this.heldDb = decibels(peak);
      this.#heldAt = now;
    }
    this.root.style.setProperty("--level", percent(this.#db));
    this.root.style.setProperty("--held", percent(this.heldDb));
    this.root.setAttribute("aria-valuenow", Math.round(clamp(this.#db, FLOOR_DB, 0)));
  }
}

export class Meter {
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

export function drawMeterScale() {
  for (const db of MARKS_DB) {
    const mark = element("span", { textContent: signed(db) });
    mark.style.setProperty("--level", percent(db));
    byId("meter-scale").append(mark);
  }
}
