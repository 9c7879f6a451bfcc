// The strips of controls under the plot, one for each stage.

import { request } from "./api.js";
import { change, ECHO_MS } from "./changes.js";
import { byId, element, setText, stageColour } from "./dom.js";
import { fieldsOf, newStage, TYPES, withLabels } from "./fields.js";
import { rounded } from "./units.js";

const same = (one, other) => JSON.stringify(one) === JSON.stringify(other);

function reasonFor(refusal, stage) {
  const reasons = refusal.problems?.map(({ message }) => withLabels(message, stage));
  return reasons?.join(" ") || refusal.message;
}

/** Shows an error that does not belong to any one field. */
export async function reportFailure(attempt) {
  setText(byId("notice"), "");
  await attempt.catch((refusal) => {
    setText(byId("notice"), refusal.message);
    byId("notice").scrollIntoView({ block: "nearest" });
  });
}

let controlCount = 0;

/** A plain number is sent as one. The service reads the rest, such as "1.2k" or "0,5". */
function typedValue(text) {
  if (text === "") return null;
  return /^-?\d+(\.\d+)?$/.test(text) ? Number(text) : text;
}

/** One labelled input or menu, for one field of a stage. */
class Control {
  #value = "";
  #edited = false; // While true, updates do not replace text that is being typed or was refused.
  #byKeyboard = false;

  /** `submit(value)` sends a value, and `revert()` is called when the user presses Escape. */
  constructor(field, submit, revert) {
    const id = `control-${++controlCount}`;
    const option = ([value, text]) => new Option(text, value);
    this.input = field.options
      ? element("select", { id }, ...Object.entries(field.options).map(option))
      : element("input", { id, placeholder: field.placeholder ?? "", autocomplete: "off" });
    const label = element("label", { htmlFor: id }, field.label);
    this.root = element("div", { className: "field" }, label, this.input);
    if (field.unit) {
      this.root.append(element("span", { className: "unit", id: `${id}-unit` }, field.unit));
    }
    this.clearRefusal();
    Object.assign(this.input, { spellcheck: false, readOnly: Boolean(field.readOnly) });
    this.input.addEventListener("input", () => (this.#edited = true));
    const send = async () => {
      const text = this.input.value;
      this.root.classList.remove("waiting");
      const accepted = await submit(typedValue(text.trim()));
      if (this.input.value !== text) return;
      this.#edited = !accepted && !field.options;
      // "0.08k" may change nothing, and then no event arrives to show it as 80.
      setTimeout(() => this.show(this.#value), accepted ? ECHO_MS : 0);
    };
    const waiting = () => this.root.classList.contains("waiting");
    this.input.addEventListener("blur", () => {
      if (waiting()) send();
      else this.#edited = this.#refused;
    });
    this.input.addEventListener("change", () => {
      if (!(field.waitsForEnter && this.#byKeyboard)) send();
      else this.root.classList.toggle("waiting", this.input.value !== this.#value);
    });
    this.input.addEventListener("keydown", (event) => {
      // On a closed menu, a key that changes the choice does so before the next task.
      this.#byKeyboard = true;
      setTimeout(() => (this.#byKeyboard = false));
      if (event.key === "Enter" && waiting()) {
        event.preventDefault();
        send();
      } else if (event.key === "Escape") {
        this.#edited = false;
        this.input.value = this.#value;
        this.root.classList.remove("waiting");
        revert();
      }
    });
  }

  get #refused() {
    return this.input.hasAttribute("aria-invalid");
  }

  show(value) {
    const text = String(typeof value === "number" ? rounded(value, 7) : (value ?? ""));
    const changed = text !== this.#value;
    this.#value = text;
    const busy = this.#edited && (!changed || document.activeElement === this.input);
    if (busy || this.input.value === text) return;
    this.#edited = false;
    this.input.value = text;
  }

  markRefused(reason) {
    this.root.after(reason);
    this.input.setAttribute("aria-invalid", "true");
    this.input.setAttribute("aria-describedby", reason.id);
  }

  clearRefusal() {
    if (this.#refused && document.activeElement !== this.input) this.input.value = this.#value;
    this.input.removeAttribute("aria-invalid");
    this.input.setAttribute("aria-describedby", this.root.querySelector(".unit")?.id ?? "");
  }
}

class Strip {
  root = byId("stage").content.firstElementChild.cloneNode(true);
  #controls = new Map(); // By label. They are reused when the stage changes, to keep the focus.
  #refusedAt = -Infinity;
  #earlier = new Map(); // The stage as it was with each type and family, until another change.
  #lastSent = null;

  /** A strip follows its stage, so `number` changes when a stage above it is removed. */
  constructor(stages) {
    this.root.addEventListener("focusin", () => stages.select(this.number - 1));
    this.reason = this.root.querySelector(".reason");
    this.reason.id = `reason-${++controlCount}`;
    this.bypass = this.root.querySelector(".bypass");
    this.bypass.addEventListener("click", () => {
      this.change({ label: "Bypass", changes: (_, stage) => ({ enabled: !stage.enabled }) });
    });
    this.root.querySelector(".remove").addEventListener("click", (event) => {
      // The second click of a double click would remove the stage that has moved up.
      if (event.detail <= 1) reportFailure(stages.remove(this));
    });
  }

  setNumber(number) {
    this.number = number;
    this.root.setAttribute("aria-label", `Stage ${number}`);
    this.root.style.setProperty("--stage", `var(${stageColour(number - 1)})`);
    setText(this.root.querySelector(".badge"), `${number}`);
  }

  show(stage, design, mono) {
    const changed = !same(stage, this.stage);
    Object.assign(this, { stage, design });
    const fields = fieldsOf(stage).filter(({ key }) => key !== "channels" || stage[key] || !mono);
    this.root.classList.toggle("bypassed", !stage.enabled);
    this.bypass.setAttribute("aria-pressed", !stage.enabled);
    for (const [label, control] of this.#controls) {
      if (fields.some((field) => field.label === label)) continue;
      this.#controls.delete(label);
      control.root.remove();
    }
    // A refusal is out of date once the stage changes, unless that change was only late to arrive.
    if (changed && performance.now() - this.#refusedAt > ECHO_MS) this.#clearRefusal();
    const list = this.root.querySelector(".fields");
    fields.forEach((field, position) => {
      const control = this.#controls.get(field.label) ?? this.#addControl(field);
      const next = list.querySelectorAll(".field")[position] ?? null;
      if (next !== control.root) list.insertBefore(control.root, next);
      for (const option of field.offers ? control.input.options : []) {
        option.hidden = option.disabled = !field.offers(option.value, stage);
      }
      control.show(field.read(stage, design));
    });
  }

  /** Sends one field, and tells whether it was accepted. A refusal is shown beside it. */
  async change(field, value, gesture) {
    // Only the changed keys are sent, so that a change made elsewhere stays.
    const send = (config) => {
      if (!this.root.isConnected) throw new Error("The stage was removed.");
      const body = this.#changes(field, value, config.stages[this.number - 1]);
      return request("PATCH", `stages/${this.number}`, { body });
    };
    try {
      const config = await change(`${field.label} of stage ${this.number}`, send, gesture);
      this.#lastSent = field.restores ? config.stages[this.number - 1] : null;
      this.#clearRefusal();
      return true;
    } catch (refusal) {
      this.#clearRefusal(field);
      this.#controls.get(field.label)?.markRefused(this.reason);
      this.#refusedAt = performance.now();
      setText(this.reason, reasonFor(refusal, this.stage));
      return false;
    }
  }

  #changes(field, value, stage) {
    if (!field.restores) return field.changes(value, stage, this.design);
    if (!same(stage, this.#lastSent) || field !== this.#earlier.get("field")) {
      this.#earlier = new Map([["field", field]]);
    }
    this.#earlier.set(stage[field.key], stage);
    if (!this.#earlier.has(value)) return field.changes(value);
    const cleared = Object.fromEntries(Object.keys(stage).map((key) => [key, null]));
    return { ...cleared, ...this.#earlier.get(value) };
  }

  #addControl(field) {
    const submit = (value) => this.#controls.has(field.label) && this.change(field, value);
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

  /** `onSelect(index)` is called when a stage gets the focus. */
  constructor(onSelect) {
    this.onSelect = onSelect;
    for (const [type, name] of Object.entries(TYPES)) {
      const send = () => request("POST", "stages", { body: newStage(type, this.#sampleRate) });
      const add = () => reportFailure(change("adding a stage", send));
      const button = element("button", { type: "button" }, `+ ${name}`);
      button.setAttribute("aria-label", `Add ${type}`);
      button.addEventListener("click", add);
      byId("add").append(button);
    }
  }

  show(stages, response) {
    this.#sampleRate = response.sample_rate;
    this.#setStrips(this.#stripsFor(stages));
    const mono = response.curves.flatMap((curve) => curve.channels).length === 1;
    this.#strips.forEach((strip, index) => strip.show(stages[index], response.stages[index], mono));
    byId("no-stages").hidden = stages.length > 0;
  }

  select(index) {
    this.#strips.forEach((strip, i) => strip.root.classList.toggle("selected", i === index));
    this.onSelect(index);
  }

  change(index, field, value, gesture) {
    return this.#strips[index]?.change(field, value, gesture);
  }

  /** Fails if the chain changed elsewhere, because the number may now mean another stage. */
  remove(strip) {
    byId("stages").focus({ preventScroll: true }); // A second Enter must not remove another.
    return change(`removing stage ${strip.number}`, async (_, etag) => {
      if (!strip.root.isConnected) return request("GET", "config");
      const headers = { "If-Match": etag };
      const response = await request("DELETE", `stages/${strip.number}`, { headers });
      this.#setStrips(this.#strips.filter((other) => other !== strip));
      return response;
    });
  }

  /** Gives each stage its own strip again, so that half-typed text stays with its stage. */
  #stripsFor(stages) {
    const old = this.#strips;
    const strips = stages.map(() => null);
    const assign = (matches) =>
      stages.forEach((stage, index) => {
        strips[index] ??= old.find((s) => !strips.includes(s) && matches(s, stage, index));
      });
    const inPlace = (strip, _, index) => old.length === stages.length && strip === old[index];
    assign((strip, stage, index) => inPlace(strip, stage, index) && same(strip.stage, stage));
    assign((strip, stage) => same(strip.stage, stage));
    assign(inPlace);
    return strips.map((strip) => strip ?? new Strip(this));
  }

  #setStrips(strips) {
    for (const strip of this.#strips) if (!strips.includes(strip)) strip.root.remove();
    this.#strips = strips;
    strips.forEach((strip, index) => {
      strip.setNumber(index + 1);
      const next = byId("stages").children[index] ?? null;
      if (next !== strip.root) byId("stages").insertBefore(strip.root, next);
    });
    this.onSelect(strips.findIndex((strip) => strip.root.classList.contains("selected")));
  }
}
