// The graph: its axes and grid, the spectra and the filter's curve.

import { byId, setText, stageColour } from "./dom.js";
import { clamp, hertz, noteName, rounded, signed, valueAt } from "./units.js";

const FALL_DB = 1.5; // Per update. A fast rise and a slow fall keep speech readable.
const DASHES = [[], [7, 5], [2, 5], [12, 4, 2, 4]];
const LOWEST_HZ = 10;
const MARGIN = { left: 36, right: 38, top: 20, bottom: 24 };
// The filter's gain, on the left, and the signal's level, on the right, share their grid lines.
const ROWS = 5;
const GAIN = { top: 12, row: 12 };
const LEVEL = { top: 0, row: 20 };

class Axes {
  constructor(width, height, sampleRate) {
    this.lowHz = LOWEST_HZ;
    this.highHz = sampleRate / 2;
    this.left = MARGIN.left;
    this.right = width - MARGIN.right;
    this.top = MARGIN.top;
    this.bottom = height - MARGIN.bottom;
    this.width = this.right - this.left;
    this.height = this.bottom - this.top;
  }

  x(hz) {
    const part = Math.log(hz / this.lowHz) / Math.log(this.highHz / this.lowHz);
    return this.left + part * this.width;
  }

  hz(x) {
    return this.lowHz * (this.highHz / this.lowHz) ** ((x - this.left) / this.width);
  }

  gainY(db) {
    return this.rowY((GAIN.top - db) / GAIN.row);
  }

  levelY(dbfs) {
    return this.rowY((LEVEL.top - dbfs) / LEVEL.row);
  }

  rowY(row) {
    return this.top + (row / ROWS) * this.height;
  }
}

function label(context, colour, text, x, y, align) {
  context.fillStyle = colour;
  context.textAlign = align;
  context.fillText(text, x, y);
}

function drawGrid(context, axes, colour) {
  context.font = `11px ${colour("--font")}`;
  context.textBaseline = "middle";
  const labelled = axes.width > 480 ? [1, 2, 5] : [1];
  for (let decade = axes.lowHz; decade < axes.highHz; decade *= 10) {
    for (let step = 1; step < 10 && decade * step <= axes.highHz; step++) {
      const hz = decade * step;
      const x = Math.round(axes.x(hz));
      context.fillStyle = colour(step === 1 ? "--grid-strong" : "--grid");
      context.fillRect(x, axes.top, 1, axes.height);
      if (!labelled.includes(step)) continue;
      const text = hz >= 1000 ? `${hz / 1000}k` : `${hz}${hz === axes.lowHz ? " Hz" : ""}`;
      label(context, colour("--muted"), text, x, axes.bottom + 15, "center");
    }
  }
  for (let row = 0; row <= ROWS; row++) {
    const y = Math.round(axes.rowY(row));
    const gain = GAIN.top - row * GAIN.row;
    context.fillStyle = colour(gain === 0 ? "--grid-strong" : "--grid");
    context.fillRect(axes.left, y, axes.width, 1);
    label(context, colour("--curve"), signed(gain), axes.left - 8, y, "right");
    const level = LEVEL.top - row * LEVEL.row;
    label(context, colour("--output"), signed(level), axes.right + 7, y, "left");
  }
  label(context, colour("--muted"), "dB", axes.left - 8, axes.top - 14, "right");
  label(context, colour("--muted"), "dBFS", axes.right + 7, axes.top - 14, "left");
}

export class Plot {
  #canvas = byId("plot").querySelector("canvas");
  #response = null;
  #spectra = null;
  #adaptive = []; // The indexes of the enabled adaptive stages.
  #movingHz = [];
  #selected = null;
  #drawPending = false;

  /** `onLayout(axes)` is called whenever the axes may have moved. */
  constructor(onLayout) {
    this.onLayout = onLayout;
    new ResizeObserver(() => this.#layOut()).observe(this.#canvas);
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => this.#redraw());
    byId("plot").addEventListener("pointermove", (event) => this.#readOut(event));
    byId("plot").addEventListener("pointerleave", () => setText(byId("readout"), ""));
    this.#layOut();
  }

  showResponse(response, stages) {
    this.#response = response;
    const moves = (index) => stages[index].type === "adaptive" && stages[index].enabled;
    this.#adaptive = [...stages.keys()].filter(moves);
    this.#layOut();
  }

  /** Takes the current cutoff of each enabled adaptive stage. */
  showMovingCutoffs(cutoffsHz) {
    this.#movingHz = cutoffsHz;
    this.#redraw();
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
    if (this.#drawPending) return;
    this.#drawPending = true;
    requestAnimationFrame(() => {
      this.#drawPending = false;
      this.#draw();
    });
  }

  #draw() {
    const { axes } = this;
    const style = getComputedStyle(this.#canvas);
    const colour = (name) => style.getPropertyValue(name);
    const context = this.#clearedContext();
    drawGrid(context, axes, colour);
    context.save();
    context.beginPath();
    context.rect(axes.left, axes.top, axes.width, axes.height);
    context.clip();
    context.lineJoin = "round";
    if (this.#response?.stages[this.#selected]) this.#drawSelected(context, colour);
    if (this.#spectra) this.#drawSpectra(context, colour);
    if (this.#response) this.#drawMoving(context, colour);
    if (this.#response) this.#drawCurves(context, colour);
    context.restore();
  }

  #clearedContext() {
    const canvas = this.#canvas;
    const width = Math.round(canvas.clientWidth * devicePixelRatio);
    const height = Math.round(canvas.clientHeight * devicePixelRatio);
    if (canvas.width !== width) canvas.width = width;
    if (canvas.height !== height) canvas.height = height;
    const context = canvas.getContext("2d");
    context.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
    context.clearRect(0, 0, canvas.clientWidth, canvas.clientHeight);
    return context;
  }

  #drawSpectra(context, colour) {
    const { axes } = this;
    for (const side of ["input", "output"]) {
      const ys = this.#spectra[`${side}_db`].map((db) => axes.levelY(db));
      const line = this.#trace(this.#spectra.frequencies_hz, ys);
      const shade = context.createLinearGradient(0, axes.top, 0, axes.bottom);
      shade.addColorStop(0, colour(`--${side}-high`));
      shade.addColorStop(1, colour(`--${side}-low`));
      context.fillStyle = shade;
      context.fill(this.#closed(line, axes.bottom));
      context.strokeStyle = colour(`--${side}`);
      context.lineWidth = 1.25;
      context.stroke(line);
    }
  }

  #drawSelected(context, colour) {
    const line = this.#traceGain(this.#response.stages[this.#selected]);
    context.fillStyle = context.strokeStyle = colour(stageColour(this.#selected));
    context.globalAlpha = 0.06;
    context.fill(this.#closed(line, this.axes.gainY(0)));
    context.globalAlpha = 1;
    context.lineWidth = 1;
    context.stroke(line);
  }

  /** On a logarithmic axis, a raised cutoff only shifts the stage's curve to the right. */
  #drawMoving(context, colour) {
    const { axes } = this;
    this.#movingHz.forEach((hz, position) => {
      const index = this.#adaptive[position] ?? this.#adaptive.at(-1);
      const resting = this.#response.stages[index];
      if (!resting?.cutoff_hz || !(hz > 0)) return;
      const line = this.#traceGain(resting);
      context.save();
      context.translate(axes.x(hz) - axes.x(resting.cutoff_hz), 0);
      context.strokeStyle = colour(stageColour(index));
      context.lineWidth = 2;
      context.setLineDash(DASHES[1]);
      context.stroke(line);
      context.restore();
      context.fillStyle = colour(stageColour(index));
      context.fillRect(axes.x(hz), axes.top, 1, axes.height);
      label(context, context.fillStyle, hertz(rounded(hz)), axes.x(hz) + 5, axes.top + 10, "left");
    });
  }

  #drawCurves(context, colour) {
    const { axes } = this;
    const { curves } = this.#response;
    context.strokeStyle = context.fillStyle = colour("--curve");
    context.lineWidth = 2.5;
    context.textAlign = "right";
    curves.forEach((curve, index) => {
      context.setLineDash(DASHES[index % DASHES.length]);
      context.stroke(this.#traceGain(curve));
      if (curves.length === 1) return;
      const y = axes.top + 12 + 15 * index;
      context.stroke(new Path2D(`M ${axes.right - 40} ${y} h 32`));
      context.fillText(`Channel ${curve.channels.join(", ")}`, axes.right - 46, y);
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
