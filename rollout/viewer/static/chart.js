// One line chart over steps.

import { extent, hideTip, onDragOrClick, pointer, scale, showTip, ticks, tipRow } from "./axes.js";
import { fill, h, onWidth, svg } from "./dom.js";
import { number } from "./format.js";

const HEIGHT = 170;
const MARGIN = { left: 50, right: 14, top: 10, bottom: 22 };
const DASHES = [null, "5 3", "2 3", "8 3 2 3"];
const MAX_DOTS = 16;

/**
 * Each line is `{ label, run, key, colour, dash, points, band, newest }`, with points as
 * `[step, value]`. A null value was not finite. `newest` is the run's last step with any metric.
 * `draw` may be called again with new lines, and the chart keeps its focus.
 */
export function chart({ title, hint, onZoom, onOpen }) {
  const picture = svg("svg", { height: HEIGHT, tabindex: 0, role: "img", "aria-label": title });
  const cursor = svg("g", { class: "cursor" });
  const latest = h("span", { class: "latest" });
  const legend = h("span", { class: "legend" });
  const frame = h("div", {}, picture);
  const caption = h("figcaption", {}, h("b", { title: hint }, title), legend, latest);
  let lines = [],
    steps = [],
    options,
    x,
    y,
    at = null;

  function draw() {
    const width = frame.clientWidth;
    if (!width || !lines.length) return;
    const values = lines.flatMap((line) =>
      [...line.points, ...line.band].flatMap(([, value]) => value ?? []),
    );
    const range = values.length ? padded(extent(values)) : [0, 1];
    x = scale(options.steps, [MARGIN.left, width - MARGIN.right]);
    y = scale(range, [HEIGHT - MARGIN.bottom, MARGIN.top]);
    const finest = values.every(Number.isInteger) ? 1 : 0;
    const levels = values.length ? ticks(range, 4.5, finest) : [];
    const digits = new Set(levels.map((level) => number(level))).size < levels.length ? 6 : 3;
    fill(
      picture,
      levels.map((level) => [
        svg("line", {
          class: "grid",
          x1: MARGIN.left,
          x2: width - MARGIN.right,
          y1: y(level),
          y2: y(level),
        }),
        svg(
          "text",
          { x: MARGIN.left - 6, y: y(level) + 4, "text-anchor": "end" },
          short(level, digits),
        ),
      ]),
      ticks(options.steps, width / 60, 1).map((step) =>
        svg("text", { x: x(step), y: HEIGHT - 5, "text-anchor": "middle" }, number(step)),
      ),
      lines.map(drawLine),
      fill(cursor),
    );
  }

  function drawLine({ points, band, colour, dash }) {
    const path = (own) =>
      `M${own.map(([step, value]) => `${x(step).toFixed(1)},${y(value).toFixed(1)}`).join("L")}`;
    const sparse = points.length <= MAX_DOTS;
    const stretches = finiteStretches(points);
    const whole = stretches.flat().every(([, value]) => Number.isInteger(value));
    const smooth = options.smoothing && !sparse && !whole;
    const dots = stretches.filter((own) => sparse || own.length === 1).flat();
    const gaps = points.filter(([, value]) => value == null);
    return svg(
      "g",
      { style: { color: colour } },
      band.length > 0 && svg("path", { class: "band", d: path(band) }),
      gaps.length > 0 &&
        svg("path", {
          class: "gaps",
          d: gaps.map(([step]) => `M${x(step)},${MARGIN.top}V${HEIGHT - MARGIN.bottom}`).join(""),
        }),
      smooth && svg("path", { class: "line raw", d: stretches.map(path).join("") }),
      svg("path", {
        class: "line",
        "stroke-dasharray": DASHES[dash % DASHES.length],
        d: stretches.map((own) => path(smooth ? smoothed(own, options.smoothing) : own)).join(""),
      }),
      dots.map(([step, value]) => svg("circle", { cx: x(step), cy: y(value), r: 2.5 })),
    );
  }

  function point(index, clientY) {
    at = Math.max(0, Math.min(steps.length - 1, index));
    const step = steps[at];
    const near = lines
      .filter(({ points }) => points[0][0] <= step && step <= points.at(-1)[0])
      .map((line) => ({
        line,
        point:
          line.points[
            nearest(
              line.points.map(([s]) => s),
              step,
            )
          ],
      }));
    fill(
      cursor,
      svg("line", { x1: x(step), x2: x(step), y1: MARGIN.top, y2: HEIGHT - MARGIN.bottom }),
      near.map(
        ({ line, point: [step, value] }) =>
          value != null &&
          svg("circle", { cx: x(step), cy: y(value), r: 4, style: { color: line.colour } }),
      ),
    );
    const box = picture.getBoundingClientRect();
    showTip(
      box.left + x(step),
      clientY ?? box.top,
      h("b", {}, `Step ${step}`),
      near.map(({ line, point }) =>
        tipRow(
          key(line.label + (point[0] === step ? "" : ` (step ${point[0]})`), line.colour),
          valueOf(point, 4),
        ),
      ),
    );
  }

  function leave() {
    fill(cursor);
    hideTip();
  }

  /** Opens the step of the line that is nearest to `height`. */
  function open(step, height = 0) {
    const distance = ({ points }) =>
      Math.abs(y(points.find(([s]) => s === step)?.[1] ?? Infinity) - height);
    onOpen(step, lines.toSorted((a, b) => distance(a) - distance(b))[0]);
  }

  picture.addEventListener("pointermove", (e) =>
    point(nearest(steps, x.invert(pointer(e, picture)[0])), e.clientY),
  );
  picture.addEventListener("pointerleave", leave);
  picture.addEventListener("blur", leave);
  picture.addEventListener("keydown", (event) => {
    const move = { ArrowLeft: -1, ArrowRight: 1, Home: -Infinity, End: Infinity }[event.key];
    if (move) point((at ?? steps.length) + move);
    else if (event.key === "Enter" && at !== null) open(steps[at]);
    else return;
    event.preventDefault();
  });
  onDragOrClick(
    picture,
    (from, to) => onZoom(Math.floor(x.invert(from)), Math.ceil(x.invert(to))),
    (pixel, height) => open(steps[nearest(steps, x.invert(pixel))], height),
  );
  onWidth(frame, draw);

  return {
    element: h("figure", { class: "card chart" }, caption, frame),
    draw(newLines, newOptions) {
      [lines, options] = [newLines, newOptions];
      steps = [...new Set(lines.flatMap((line) => line.points.map(([step]) => step)))].sort(
        (a, b) => a - b,
      );
      fill(
        legend,
        options.legend.map(([label, colour]) => key(label, colour)),
      );
      fill(
        latest,
        !options.legend.length &&
          lines
            .filter((line) => !line.dash)
            .slice(0, 4)
            .map(latestOf),
      );
      draw();
    },
  };
}

export const valueOf = ([, value], digits) => number(value ?? "NaN", digits);

/** An older value says which step it is of, so that it does not pass for the current one. */
function latestOf({ points, colour, newest }) {
  const last = points.at(-1);
  return h(
    "span",
    { style: { color: last[1] == null ? "var(--red)" : colour } },
    valueOf(last),
    last[0] < newest && h("small", {}, ` at step ${last[0]}`),
  );
}

function finiteStretches(points) {
  const stretches = [[]];
  for (const point of points) {
    if (point[1] == null) stretches.push([]);
    else stretches.at(-1).push(point);
  }
  return stretches.filter((own) => own.length);
}

const key = (label, colour) => h("span", { class: "key", style: { "--colour": colour } }, label);
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const short = (value, digits) =>
  Math.abs(value) >= 1e4 && digits <= 3 ? compact.format(value) : number(value, digits);

function nearest(sorted, value) {
  const after = sorted.findIndex((step) => step >= value);
  if (after < 0) return sorted.length - 1;
  return after && value - sorted[after - 1] < sorted[after] - value ? after - 1 : after;
}

function padded([low, high]) {
  if (low === high) return low ? extent([0, 2 * low]) : [0, 1];
  const room = (high - low) * 0.06;
  return [low >= 0 ? Math.max(0, low - room) : low - room, high + room];
}

/** An exponential moving average, corrected for its start at zero. */
function smoothed(points, weight) {
  let sum = 0,
    total = 0;
  return points.map(([step, value]) => {
    sum = weight * sum + value;
    total = weight * total + 1;
    return [step, sum / total];
  });
}
