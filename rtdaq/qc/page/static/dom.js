// Small helpers. Text only ever reaches the page as text nodes.

export const $ = (id) => document.getElementById(id);

export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children);
  return made;
}

export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

const shown = new WeakMap();

/** Rebuilds a list only when its items have changed, so that a finger or a scroll position is not disturbed. */
export function setChildren(parent, items, build) {
  const key = JSON.stringify(items);
  if (shown.get(parent) === key) return;
  shown.set(parent, key);
  parent.replaceChildren(...items.map(build));
}

/** Keeps the choice if it is still on offer. Returns it. */
export function setOptions(select, names, preferred) {
  const chosen = names.includes(select.value) ? select.value : (preferred ?? names[0] ?? "");
  setChildren(select, names, (name) => new Option(name, name));
  if (select.value !== chosen) select.value = chosen;
  return chosen;
}

export function bytes(base64) {
  const text = atob(base64);
  const values = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) values[i] = text.charCodeAt(i);
  return values;
}

export const floats = (base64) => new Float32Array(bytes(base64).buffer);

export const digits = (value, count = 3) => (value == null ? "?" : String(+value.toPrecision(count)).replace("-", "−"));

export const fixed = (value, decimals) => (value == null ? "?" : value.toFixed(decimals).replace("-", "−"));

export const timeOfDay = (ns) => (ns == null ? "--:--:--" : new Date(ns / 1e6).toISOString().slice(11, 19));

export const FONT = getComputedStyle(document.documentElement).fontFamily;
export const INK = "#10151a";
export const BLUE = "#003f9e";
export const YELLOW = "#ffd23f";
export const GREEN = "#00692b";
export const RED = "#b3000f";
export const RUST = "#b04300";
