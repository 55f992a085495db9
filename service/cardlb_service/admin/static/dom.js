// Builds elements. Strings only ever become text nodes.

export const byId = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

// Sets lengths, given as shares of the parent.
export function placed(node, shares) {
  for (const [name, share] of Object.entries(shares)) node.style[name] = `${100 * share}%`;
  return node;
}

export function toned(className, tone) {
  const node = element("i", className);
  node.dataset.tone = tone;
  return node;
}

// Leaves equal text alone, so that a selection lasts and a screen reader does not repeat it.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

export function fill(node, children) {
  const same = (child, index) => child.isEqualNode(node.children[index]);
  if (children.length !== node.children.length || !children.every(same)) node.replaceChildren(...children);
}

export const cell = (...children) => element("td", "", ...children);

export const barCell = (share) => element("td", "bar-cell", placed(element("div", "bar"), { width: share || 0 }));

export function axis(ticks) {
  const labels = ticks.map(([left, text]) => placed(element("span", "", text), { left }));
  return element("div", ticks.length > 6 ? "axis dense" : "axis", ...labels);
}

export function figure(name, value, detail, mood = "") {
  const parts = [element("dt", "", name), element("dd", `value ${mood}`, value), element("dd", "detail", detail)];
  return element("div", "", ...parts);
}
