// Draws the spectra and the filter's curve.

import { Axes, drawGrid } from "./axes.js";
import { byId, setText, stageColour } from "./dom.js";
import { clamp, hertz, noteName, rounded, signed, valueAt } from "./units.js";

const FALL_DB = 1.5; // For each spectrum. Rising at once and falling slowly keeps speech readable.
const DASHES = [[], [7, 5], [2, 5], [12, 4, 2, 4]];

export class Plot {
  #canvas = byId("plot").querySelector("canvas");
  #response = null;
  #spectra = null;
  #selected = null;
  #due = false;

  /** `onLayout(axes)` is called whenever the axes may have moved. */
  constructor(onLayout) {
    this.onLayout = onLayout;
    new ResizeObserver(() => this.#layOut()).observe(this.#canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#redraw());
    byId("plot").addEventListener("pointermove", (event) => this.#readOut(event));
    byId("plot").addEventListener("pointerleave", () => setText(byId("readout"), ""));
    this.#layOut();
  }

  showResponse(response) {
    this.#response = response;
    this.#layOut();
  }

  showSpectra(spectra) {
    for (const side of spectra && this.#spectra ? ["input_db", "output_db"] : []) {
      const before = this.#spectra[side];
      spectra[side] = spectra[side].map((db, band) => Math.max(db, before[band] - FALL_DB));
    }
    this.#spectra = spectra;
    this.#redraw();
  }

  /** Shades what stage `index` alone does. */
  select(index) {
    this.#selected = index;
    this.#redraw();
  }

  #layOut() {
    const { clientWidth, clientHeight } = this.#canvas;
    this.axes = new Axes(clientWidth, clientHeight, this.#response?.sample_rate ?? 48000);
    this.onLayout(this.axes);
    this.#redraw();
  }

  #readOut(event) {
    if (!this.#response) return;
    const x = event.clientX - this.#canvas.getBoundingClientRect().left;
    const hz = clamp(this.axes.hz(x), this.axes.lowHz, this.axes.highHz);
    const db = valueAt(this.#response.frequencies_hz, this.#response.curves[0].gain_db, hz);
    setText(byId("readout"), `${hertz(rounded(hz))} · ${noteName(hz)} · ${signed(db, 1)} dB`);
  }

  #redraw() {
    if (this.#due) return;
    this.#due = true;
    requestAnimationFrame(() => {
      this.#due = false;
      this.#draw();
    });
  }

  #draw() {
    const { axes } = this;
    const style = getComputedStyle(this.#canvas);
    const colour = (name) => style.getPropertyValue(name);
    const pen = this.#clearedPen();
    drawGrid(pen, axes, colour);
    pen.save();
    pen.beginPath();
    pen.rect(axes.left, axes.top, axes.width, axes.height);
    pen.clip();
    pen.lineJoin = "round";
    if (this.#response?.stages[this.#selected]) this.#drawSelected(pen, colour);
    if (this.#spectra) this.#drawSpectra(pen, colour);
    if (this.#response) this.#drawCurves(pen, colour);
    pen.restore();
  }

  #clearedPen() {
    const canvas = this.#canvas;
    const width = Math.round(canvas.clientWidth * devicePixelRatio);
    const height = Math.round(canvas.clientHeight * devicePixelRatio);
    if (canvas.width !== width) canvas.width = width;
    if (canvas.height !== height) canvas.height = height;
    const pen = canvas.getContext("2d");
    pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    pen.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
    return pen;
  }

  #drawSpectra(pen, colour) {
    const { axes } = this;
    for (const side of ["input", "output"]) {
      const ys = this.#spectra[`${side}_db`].map((db) => axes.levelY(db));
      const line = this.#trace(this.#spectra.frequencies_hz, ys);
      const shade = pen.createLinearGradient(0, axes.top, 0, axes.bottom);
      shade.addColorStop(0, colour(`--${side}-high`));
      shade.addColorStop(1, colour(`--${side}-low`));
      pen.fillStyle = shade;
      pen.fill(this.#closed(line, axes.bottom));
      pen.strokeStyle = colour(`--${side}`);
      pen.lineWidth = 1.25;
      pen.stroke(line);
    }
  }

  #drawSelected(pen, colour) {
    const line = this.#traceGain(this.#response.stages[this.#selected]);
    pen.fillStyle = pen.strokeStyle = colour(stageColour(this.#selected));
    pen.globalAlpha = 0.06;
    pen.fill(this.#closed(line, this.axes.gainY(0)));
    pen.globalAlpha = 1;
    pen.lineWidth = 1;
    pen.stroke(line);
  }

  #drawCurves(pen, colour) {
    const { axes } = this;
    const { curves } = this.#response;
    pen.strokeStyle = pen.fillStyle = colour("--curve");
    pen.lineWidth = 2.5;
    pen.textAlign = "right";
    curves.forEach((curve, index) => {
      pen.setLineDash(DASHES[index % DASHES.length]);
      pen.stroke(this.#traceGain(curve));
      if (curves.length === 1) return;
      const y = axes.top + 12 + 15 * index;
      pen.stroke(new Path2D(`M ${axes.right - 40} ${y} h 32`));
      pen.fillText(`Channel ${curve.channels.join(", ")}`, axes.right - 46, y);
    });
  }

  #traceGain(curve) {
    const ys = curve.gain_db.map((db) => this.axes.gainY(db));
    return this.#trace(this.#response.frequencies_hz, ys);
  }

  #trace(frequencies, ys) {
    const line = new Path2D();
    frequencies.forEach((hz, point) => line.lineTo(this.axes.x(hz), ys[point]));
    return line;
  }

  #closed(line, y) {
    const area = new Path2D(line);
    area.lineTo(this.axes.right, y);
    area.lineTo(this.axes.left, y);
    return area;
  }
}
