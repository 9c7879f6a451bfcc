// Where a frequency, a gain and a level fall on the plot, and the grid that shows it.

import { signed } from "./units.js";

const LOWEST_HZ = 10;
const MARGIN = { left: 36, right: 38, top: 20, bottom: 24 };
// The filter's gain, on the left, and the signal's level, on the right, share their grid lines.
const ROWS = 5;
const GAIN = { top: 12, row: 12 };
const LEVEL = { top: 0, row: 20 };

export class Axes {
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

function label(pen, colour, text, x, y, align) {
  pen.fillStyle = colour;
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

export function drawGrid(pen, axes, colour) {
  pen.font = `11px ${colour("--font")}`;
  pen.textBaseline = "middle";
  const labelled = axes.width > 480 ? [1, 2, 5] : [1];
  for (let decade = axes.lowHz; decade < axes.highHz; decade *= 10) {
    for (let step = 1; step < 10 && decade * step <= axes.highHz; step++) {
      const hz = decade * step;
      const x = Math.round(axes.x(hz));
      pen.fillStyle = colour(step === 1 ? "--grid-strong" : "--grid");
      pen.fillRect(x, axes.top, 1, axes.height);
      if (!labelled.includes(step)) continue;
      const text = hz >= 1000 ? `${hz / 1000}k` : `${hz}${hz === axes.lowHz ? " Hz" : ""}`;
      label(pen, colour("--muted"), text, x, axes.bottom + 15, "center");
    }
  }
  for (let row = 0; row <= ROWS; row++) {
    const y = Math.round(axes.rowY(row));
    const gain = GAIN.top - row * GAIN.row;
    pen.fillStyle = colour(gain === 0 ? "--grid-strong" : "--grid");
    pen.fillRect(axes.left, y, axes.width, 1);
    label(pen, colour("--curve"), signed(gain), axes.left - 8, y, "right");
    label(pen, colour("--output"), signed(LEVEL.top - row * LEVEL.row), axes.right + 7, y, "left");
  }
  label(pen, colour("--muted"), "dB", axes.left - 8, axes.top - 14, "right");
  label(pen, colour("--muted"), "dBFS", axes.right + 7, axes.top - 14, "left");
}
