// Small helpers for the page. Text goes in through textContent alone, so it is never markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/** Leaves unchanged text alone, so that it stays selected and is not read aloud again. */
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

/** Makes `views` as long as `count`. A view has a `root`, which lives in `parent`. */
export function resize(views, count, parent, make) {
  while (views.length > count) views.pop().root.remove();
  while (views.length < count) {
    views.push(make(views.length));
    parent.append(views.at(-1).root);
  }
}

export const stageColour = (index) => `--stage-${(index % 6) + 1}`;
