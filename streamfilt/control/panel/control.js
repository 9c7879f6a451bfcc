// One labelled input or menu, for one field of a stage.

import { ECHO_MS } from "./changes.js";
import { element } from "./dom.js";
import { rounded } from "./units.js";

let made = 0;

/** A plain number is sent as one. The service reads the rest, such as "1.2k" or "0,5". */
function typedValue(text) {
  if (text === "") return null;
  return /^-?\d+(\.\d+)?$/.test(text) ? Number(text) : text;
}

export class Control {
  #value = "";
  #edited = false; // What the user is typing, or had refused, stays until they are done with it.

  /** `submit(value)` sends a value, and `revert()` is called when the user gives up on one. */
  constructor(field, submit, revert) {
    const id = `control-${++made}`;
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
    this.input.spellcheck = false;
    this.input.addEventListener("input", () => (this.#edited = true));
    this.input.addEventListener("blur", () => (this.#edited = this.#refused));
    this.input.addEventListener("change", async () => {
      const text = this.input.value;
      const accepted = await submit(typedValue(text.trim()));
      if (this.input.value !== text) return;
      this.#edited = !accepted && !field.options;
      // "0.08k" may be no change at all, and then no event comes to spell it as 80.
      setTimeout(() => this.show(this.#value), accepted ? ECHO_MS : 0);
    });
    this.input.addEventListener("keydown", (event) => {
      if (event.key !== "Escape") return;
      this.#edited = false;
      this.input.value = this.#value;
      revert();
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
