// The handles on the plot: one for each frequency of each stage, moved by pointer or keyboard.

import { ECHO_MS } from "./changes.js";
import { byId, element, resize, setText, stageColour } from "./dom.js";
import { fieldsOf } from "./fields.js";
import { clamp, hertz, rounded, valueAt } from "./units.js";

const SEMITONES = { ArrowRight: 1, ArrowUp: 1, ArrowLeft: -1, ArrowDown: -1 };
const OCTAVES = { PageUp: 1, PageDown: -1, Home: -Infinity, End: Infinity };
const HIGHEST = 0.98; // As a fraction of half the sample rate, which is the limit.
const NOTCH_DB = -18; // The height of a notch's handle, since its curve has no minimum.

class Handle {
  #moving = null; // The value being dragged, shown until the service confirms it.
  #dragOffset = null; // While dragging: the pointer's offset from the handle's centre.
  #confirmTimer;
  #gesture = null; // One drag, or keys in quick succession, is one step to undo.

  constructor(actions) {
    this.actions = actions;
    this.number = element("span", { className: "badge" });
    this.caption = element("span", { className: "caption" });
    this.root = element("div", { className: "handle", tabIndex: 0 }, this.number, this.caption);
    this.root.setAttribute("role", "slider");
    this.root.addEventListener("focus", () => actions.select(this.target.index));
    this.root.addEventListener("keydown", (event) => this.#press(event));
    this.root.addEventListener("pointermove", (event) => this.#drag(event));
    this.root.addEventListener("lostpointercapture", () => this.#endDrag());
  }

  get #hz() {
    return this.#moving ?? this.target.hz;
  }

  get #highestHz() {
    return rounded(this.axes.highHz * HIGHEST);
  }

  show(target, axes) {
    Object.assign(this, { target, axes });
    const { root } = this;
    const { stage, index, field, response } = target;
    const hz = this.#hz;
    const gains = response.stages[index]?.gain_db;
    const onCurve = gains ? valueAt(response.frequencies_hz, gains, target.hz) : 0;
    const y = axes.gainY(stage.type === "notch" ? NOTCH_DB : onCurve);
    root.style.left = `${clamp(axes.x(hz), axes.left, axes.right)}px`;
    root.style.top = `${clamp(y, axes.top, axes.bottom)}px`;
    root.style.setProperty("--stage", `var(${stageColour(index)})`);
    root.classList.toggle("bypassed", !stage.enabled);
    root.classList.toggle("flipped", axes.x(hz) > axes.right - 60);
    root.setAttribute("aria-label", `Stage ${index + 1} ${field.label.toLowerCase()} handle`);
    root.setAttribute("aria-valuemin", Math.min(axes.lowHz, hz));
    root.setAttribute("aria-valuemax", Math.max(this.#highestHz, hz));
    root.setAttribute("aria-valuenow", hz);
    root.setAttribute("aria-valuetext", hertz(hz));
    setText(this.number, `${index + 1}`);
    setText(this.caption, hertz(hz));
  }

  distanceTo({ clientX, clientY }) {
    const { x, y, width, height } = this.root.getBoundingClientRect();
    return Math.hypot(clientX - x - width / 2, clientY - y - height / 2);
  }

  startDrag(event) {
    clearTimeout(this.#confirmTimer);
    this.#gesture = {};
    this.#dragOffset = event.clientX - parseFloat(this.root.style.left);
    this.root.setPointerCapture(event.pointerId);
    this.root.focus({ preventScroll: true });
  }

  #drag(event) {
    if (this.#dragOffset !== null) this.#move(this.axes.hz(event.clientX - this.#dragOffset), 3);
  }

  #endDrag() {
    this.#dragOffset = null;
    this.#followServiceSoon();
  }

  #press(event) {
    const octaves = OCTAVES[event.key] ?? SEMITONES[event.key] / (event.shiftKey ? 120 : 12);
    if (Number.isNaN(octaves) || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    this.#move(this.#hz * 2 ** octaves, event.shiftKey ? 4 : 3);
  }

  async #move(wantedHz, digits) {
    const lowestHz = Math.min(this.axes.lowHz, this.#hz);
    const hz = rounded(clamp(wantedHz, lowestHz, this.#highestHz), digits);
    if (hz === this.#hz) return;
    clearTimeout(this.#confirmTimer);
    this.#moving = hz;
    this.show(this.target, this.axes);
    this.#gesture ??= {};
    await this.actions.change(this.target.index, this.target.field, hz, this.#gesture);
    if (this.#moving === hz) this.#followServiceSoon();
  }

  #followServiceSoon() {
    clearTimeout(this.#confirmTimer);
    if (this.#dragOffset !== null) return;
    this.#confirmTimer = setTimeout(() => {
      this.#moving = this.#gesture = null;
      this.show(this.target, this.axes);
    }, ECHO_MS);
  }
}

export class Handles {
  #handles = [];
  #targets = [];

  /** `actions` has `change(index, field, value, gesture)` and `select(index)`. */
  constructor(actions) {
    this.actions = actions;
    // Handles overlap on a narrow screen, and the one on top need not be the one that was meant.
    byId("handles").addEventListener("pointerdown", (event) => {
      const nearer = (a, b) => (b.distanceTo(event) <= a.distanceTo(event) ? b : a);
      if (event.button === 0) this.#handles.reduce(nearer).startDrag(event);
    });
    byId("handles").addEventListener("mousedown", (event) => event.preventDefault());
  }

  setStages(stages, response) {
    this.#targets = stages.flatMap((stage, index) =>
      fieldsOf(stage)
        .filter((field) => field.unit === "Hz")
        .map((field) => {
          const value = field.read(stage);
          const hz = value === "auto" ? response.stages[index]?.cutoff_hz : value;
          return { stage, index, field, response, hz };
        })
        .filter(({ hz }) => hz && stage.frequency_hz !== "auto"),
    );
  }

  place(axes) {
    resize(this.#handles, this.#targets.length, byId("handles"), () => new Handle(this.actions));
    this.#handles.forEach((handle, position) => handle.show(this.#targets[position], axes));
  }
}
