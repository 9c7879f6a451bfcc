// A button with a list of choices. Unlike in a <select>, moving through them chooses nothing.

import { byId, element } from "./dom.js";

const MOVES = { ArrowDown: 1, ArrowUp: -1 };

/**
 * Gives the button `id` a menu. `load()` returns its entries whenever it opens: a string is a
 * heading, and a choice is { name, detail, current, choose }.
 */
export function attachMenu(id, load) {
  const button = byId(id);
  const list = element("div", { className: "menu card", hidden: true });
  list.setAttribute("role", "menu");
  list.setAttribute("aria-labelledby", id);
  button.setAttribute("aria-haspopup", "menu");
  button.after(list);
  const choices = () => [...list.querySelectorAll("button")];

  function setOpen(open) {
    if (!open && list.contains(document.activeElement)) button.focus();
    list.hidden = !open;
    button.setAttribute("aria-expanded", open);
  }

  function item(entry) {
    if (typeof entry === "string") return element("h2", {}, entry);
    const detail = element("small", {}, entry.detail ?? "");
    const choice = element("button", { type: "button", tabIndex: -1 }, entry.name, detail);
    choice.setAttribute("role", "current" in entry ? "menuitemradio" : "menuitem");
    if ("current" in entry) choice.setAttribute("aria-checked", entry.current);
    choice.addEventListener("click", () => {
      setOpen(false);
      entry.choose();
    });
    return choice;
  }

  async function open() {
    list.replaceChildren(item("Loading"));
    setOpen(true);
    list.replaceChildren(...(await load().catch((refusal) => [refusal.message])).map(item));
    if (!list.hidden) choices()[0]?.focus();
  }

  button.addEventListener("click", () => (list.hidden ? open() : setOpen(false)));
  button.parentElement.addEventListener("keydown", (event) => {
    const all = choices();
    const at = all.indexOf(document.activeElement);
    if (event.key === "Escape" || event.key === "Tab") {
      setOpen(false);
    } else if (event.key in MOVES) {
      event.preventDefault();
      if (list.hidden) open();
      else all.at((at + MOVES[event.key]) % all.length)?.focus();
    } else if (!list.hidden && /^\w$/.test(event.key)) {
      const next = [...all.slice(at + 1), ...all];
      next.find((choice) => choice.textContent.toLowerCase().startsWith(event.key))?.focus();
    }
  });
  addEventListener("pointerdown", (event) => {
    if (!button.parentElement.contains(event.target)) setOpen(false);
  });
  setOpen(false);
}
