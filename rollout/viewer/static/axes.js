// What the charts and the timeline share: scales, ticks, dragging and the tooltip.

import { fill, h, svg } from "./dom.js";

const MIN_DRAG_PIXELS = 6;
const tooltip = document.body.appendChild(h("div", { id: "tooltip", role: "status", hidden: "" }));

export function scale([low, high], [from, to]) {
  const map = (value) => from + ((value - low) / (high - low || 1)) * (to - from);
  map.invert = (pixel) => low + ((pixel - from) / (to - from)) * (high - low);
  return map;
}

export const extent = (values) =>
  values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);

/** About `count` round values from `low` to `high`, at least `finest` apart. */
export function ticks([low, high], count, finest = 0) {
  const rough = Math.max(finest, (high - low) / count);
  if (!(rough > 0 && rough < Infinity)) return [low];
  const power = 10 ** Math.floor(Math.log10(rough));
  const step =
    power * [1, 2, 5, 10].find((factor) => factor * power >= Math.max(finest, rough * 0.7));
  const first = Math.ceil(low / step - 1e-9);
  return Array.from(
    { length: Math.floor(high / step + 1e-9) - first + 1 },
    (_, i) => (first + i) * step,
  );
}

export const pointer = (event, element) => {
  const { left, top } = element.getBoundingClientRect();
  return [event.clientX - left, event.clientY - top];
};

/** A press on `picture` ends as `onDrag(fromPixel, toPixel)`, or else as `onClick(x, y)`. */
export function onDragOrClick(picture, onDrag, onClick) {
  const band = svg("rect", { class: "dragged", height: "100%" });
  let start = null;
  const range = (event) => extent([start, pointer(event, picture)[0]]);
  picture.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    start = pointer(event, picture)[0];
    picture.setPointerCapture(event.pointerId);
  });
  picture.addEventListener("pointermove", (event) => {
    if (start === null) return;
    const [from, to] = range(event);
    band.setAttribute("x", from);
    band.setAttribute("width", to - from);
    picture.append(band);
  });
  picture.addEventListener("pointerup", (event) => {
    if (start === null) return;
    const [from, to] = range(event);
    start = null;
    band.remove();
    hideTip();
    if (to - from >= MIN_DRAG_PIXELS) onDrag(from, to);
    else onClick(...pointer(event, picture));
  });
}

export function showTip(x, y, ...children) {
  fill(tooltip, children).hidden = false;
  const { offsetWidth: width, offsetHeight: height } = tooltip;
  tooltip.style.left = `${Math.max(4, x + width + 24 > innerWidth ? x - width - 14 : x + 14)}px`;
  tooltip.style.top = `${Math.max(4, Math.min(y + 14, innerHeight - height - 8))}px`;
}

export const tipRow = (label, value) => h("div", { class: "row" }, label, h("b", {}, value));
export const hideTip = () => (tooltip.hidden = true);

addEventListener("hashchange", hideTip);
