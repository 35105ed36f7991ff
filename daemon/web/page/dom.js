// Making and changing elements. Whatever the service says enters the page through here, and only as text.

const SVG = "http://www.w3.org/2000/svg";

export const byId = (id) => document.getElementById(id);

export function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS(SVG, tag), attributes, children);
}

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/** A path through points [x, y]. A point that is null leaves a gap. */
export function path(className, points, isClosed = false) {
  const steps = points.map((point, n) => (point ? `${points[n - 1] ? "L" : "M"}${point.map((x) => x.toFixed(1))}` : ""));
  return svg("path", { class: className, d: steps.join("") + (isClosed ? "Z" : "") });
}

/** A legend's entry, with a sample that is drawn as the thing itself is. */
export function legendEntry(className, label, isArea = false) {
  const points = isArea ? [[1, 1], [17, 1], [17, 10], [1, 10]] : [[1, 5.5], [17, 5.5]];
  return html("li", {}, svg("svg", { viewBox: "0 0 18 11" }, path(className, points, isArea)), label);
}

/** A sentence as nodes. What stands between backticks is a command, and is set as one. */
export function sentence(text) {
  return text.split(/`([^`]+)`/).map((part, n) => (n % 2 ? html("code", {}, part) : part));
}

const shownKeys = new WeakMap();

/**
 * Fill an element with `make(value)`, unless it shows that value already. Elements that are made anew lose the
 * keyboard's focus, and a screen reader reads them out again.
 */
export function show(element, value, make) {
  const key = JSON.stringify(value);
  if (shownKeys.get(element) === key) return;
  shownKeys.set(element, key);
  element.replaceChildren(...make(value));
}

export function showText(element, text) {
  show(element, text ?? "", sentence);
}

export function showList(element, texts, tag = "li") {
  show(element, texts, () => texts.map((text) => html(tag, {}, ...sentence(text))));
  element.hidden = !texts.length;
}

/** A number with its sign, which is a real minus. */
export function signed(value, digits = 1) {
  const size = Math.abs(value).toFixed(digits);
  return Number(size) ? `${value < 0 ? "−" : "+"}${size}` : "0";
}

/** An instant as the phone's clock shows it, with the day unless that is today. */
export function clockTime(timestamp) {
  const date = new Date(timestamp);
  const day = date.toDateString() === new Date().toDateString() ? {} : { dateStyle: "medium" };
  return date.toLocaleString([], { ...day, timeStyle: "short" });
}
