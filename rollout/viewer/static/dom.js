// Builds elements. A string is always text: markup gets in only through `transcript`.

const SVG = "http://www.w3.org/2000/svg";
const rules = { createHTML: (html) => html };
const policy = window.trustedTypes?.createPolicy("transcript", rules) ?? rules;

export const h = (tag, ...rest) => build(document.createElement(tag), ...rest);
export const svg = (tag, ...rest) => build(document.createElementNS(SVG, tag), ...rest);

/** HTML from environments/transcripts/html.py, which has escaped all that a model or tool wrote. */
export function transcript(html) {
  const template = document.createElement("template");
  template.innerHTML = policy.createHTML(html);
  return template.content;
}

/** Replaces the children. Arrays are flattened, and null, false and "" are left out. */
export function fill(element, ...children) {
  const fragment = document.createDocumentFragment();
  for (const child of children.flat(Infinity)) if (child || child === 0) fragment.append(child);
  element.replaceChildren(fragment);
  return element;
}

export const notice = (...children) => h("p", { class: "notice" }, children);

export function table(headings, rows) {
  const head = h(
    "tr",
    {},
    headings.map((heading) => h("th", { scope: "col" }, heading)),
  );
  const body = rows.map((cells) =>
    h(
      "tr",
      {},
      cells.map((cell) => h("td", {}, cell)),
    ),
  );
  return h("div", { class: "table" }, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}

export function select(label, options, onchange) {
  const choices = Object.entries(options).map(([value, text]) => h("option", { value }, text));
  return h("select", { "aria-label": label, onchange: (e) => onchange(e.target.value) }, choices);
}

/** Takes `[value, text]` pairs. It leaves equal options alone, since the list may be open. */
export function setOptions(element, options) {
  const present = [...element.options].map((option) => [option.value, option.textContent]);
  if (JSON.stringify(present) === JSON.stringify(options)) return;
  fill(
    element,
    options.map(([value, text]) => h("option", { value }, text)),
  );
}

/** Calls `draw(width)` once the element has a width, and again when that changes. */
export function onWidth(element, draw) {
  let drawn = 0;
  new ResizeObserver(() => {
    if (element.clientWidth && element.clientWidth !== drawn) draw((drawn = element.clientWidth));
  }).observe(element);
}

function build(element, attributes = {}, ...children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "style")
      for (const rule of Object.entries(value)) element.style.setProperty(...rule);
    else if (value !== false && value != null) element.setAttribute(name, value);
  }
  return children.length ? fill(element, children) : element;
}
