// The strips of controls under the plot, one for each stage.

import { addStage, ECHO_MS, patchStage, removeStage } from "./changes.js";
import { Control } from "./control.js";
import { byId, element, resize, setText, stageColour } from "./dom.js";
import { fieldsOf, newStage, TYPES } from "./fields.js";

const reasonFor = (refusal) => refusal.problems?.map((p) => p.message).join(" ") || refusal.message;

/** For what belongs to no one field. */
export async function reportFailure(attempt) {
  setText(byId("notice"), "");
  await attempt.catch((refusal) => setText(byId("notice"), reasonFor(refusal)));
}

class Strip {
  root = byId("stage").content.firstElementChild.cloneNode(true);
  #controls = new Map(); // By label. They outlive a change of the stage, and so keep the focus.
  #refusedAt = -Infinity;

  constructor(index, select) {
    this.number = index + 1;
    this.root.setAttribute("aria-label", `Stage ${this.number}`);
    this.root.style.setProperty("--stage", `var(${stageColour(index)})`);
    this.root.querySelector(".badge").textContent = this.number;
    this.root.addEventListener("focusin", () => select(index));
    this.reason = Object.assign(this.root.querySelector(".reason"), { id: `reason-${index}` });
    this.bypass = this.root.querySelector(".bypass");
    this.bypass.addEventListener("click", () => {
      this.change(null, { enabled: !this.stage.enabled });
    });
    this.root.querySelector(".remove").addEventListener("click", (event) => {
      // The second click of a double one would land on the stage that has moved up.
      if (event.detail <= 1) reportFailure(removeStage(this.number));
    });
  }

  show(stage, design, mono) {
    const changed = JSON.stringify(stage) !== JSON.stringify(this.stage);
    Object.assign(this, { stage, design });
    const fields = fieldsOf(stage).filter(({ key }) => key !== "channels" || stage[key] || !mono);
    this.root.classList.toggle("bypassed", !stage.enabled);
    this.bypass.setAttribute("aria-pressed", !stage.enabled);
    for (const [label, control] of this.#controls) {
      if (fields.some((field) => field.label === label)) continue;
      control.root.remove();
      this.#controls.delete(label);
    }
    // A refusal is out of date once the stage changes, unless that change was only late to arrive.
    if (changed && performance.now() - this.#refusedAt > ECHO_MS) this.#clearRefusal();
    const list = this.root.querySelector(".fields");
    fields.forEach((field, position) => {
      const control = this.#controls.get(field.label) ?? this.#addControl(field);
      const next = list.querySelectorAll(".field")[position] ?? null;
      if (next !== control.root) list.insertBefore(control.root, next);
      control.show(field.read(stage, design));
    });
  }

  /** Sends `changes`, and tells whether they were accepted. A refusal is shown at `field`. */
  async change(field, changes) {
    try {
      await patchStage(this.number, changes);
      this.#clearRefusal();
      return true;
    } catch (refusal) {
      this.#clearRefusal(field);
      this.#controls.get(field?.label)?.markRefused(this.reason);
      this.#refusedAt = performance.now();
      setText(this.reason, reasonFor(refusal));
      return false;
    }
  }

  #addControl(field) {
    const submit = (value) => this.change(field, field.changes(value, this.stage, this.design));
    this.#controls.set(field.label, new Control(field, submit, () => this.#clearRefusal()));
    return this.#controls.get(field.label);
  }

  #clearRefusal(except) {
    setText(this.reason, "");
    for (const [label, control] of this.#controls) {
      if (label !== except?.label) control.clearRefusal();
    }
  }
}

export class Stages {
  #strips = [];
  #sampleRate;

  /** `onSelect(index)` is called when the user turns to a stage. */
  constructor(onSelect) {
    this.onSelect = onSelect;
    for (const [type, name] of Object.entries(TYPES)) {
      const add = () => reportFailure(addStage(newStage(type, this.#sampleRate)));
      const button = element("button", { type: "button" }, `+ ${name}`);
      button.setAttribute("aria-label", `Add ${type}`);
      button.addEventListener("click", add);
      byId("add").append(button);
    }
  }

  show(stages, response) {
    this.#sampleRate = response.sample_rate;
    const makeStrip = (index) => new Strip(index, (chosen) => this.select(chosen));
    resize(this.#strips, stages.length, byId("stages"), makeStrip);
    const mono = response.curves.flatMap((curve) => curve.channels).length === 1;
    this.#strips.forEach((strip, index) => strip.show(stages[index], response.stages[index], mono));
    byId("no-stages").hidden = stages.length > 0;
  }

  select(index) {
    this.#strips.forEach((strip, i) => strip.root.classList.toggle("selected", i === index));
    this.onSelect(index);
  }

  change(index, field, changes) {
    return this.#strips[index].change(field, changes);
  }
}
