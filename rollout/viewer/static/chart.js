// One line chart over steps.

import { extent, hideTip, onDragOrClick, pointer, scale, showTip, ticks, tipRow } from "./axes.js";
import { fill, h, onWidth, svg } from "./dom.js";
import { number } from "./format.js";

const HEIGHT = 170;
const MARGIN = { left: 50, right: 14, top: 10, bottom: 22 };
const DASHES = [null, "5 3", "2 3", "8 3 2 3"];
const MAX_DOTS = 16;

/**
 * Each line is `{ label, run, key, colour, dash, points, band }`, with points as `[step, value]`.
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
      [...line.points, ...line.band].map(([, value]) => value),
    );
    const range = padded(extent(values));
    x = scale(options.steps, [MARGIN.left, width - MARGIN.right]);
    y = scale(range, [HEIGHT - MARGIN.bottom, MARGIN.top]);
    const levels = ticks(range, 4.5, values.every(Number.isInteger) ? 1 : 0);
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
    const smooth = options.smoothing && !sparse && !points.every(([, v]) => Number.isInteger(v));
    return svg(
      "g",
      { style: { color: colour } },
      band.length > 0 && svg("path", { class: "band", d: path(band) }),
      smooth && svg("path", { class: "line raw", d: path(points) }),
      svg("path", {
        class: "line",
        "stroke-dasharray": DASHES[dash % DASHES.length],
        d: path(smooth ? smoothed(points, options.smoothing) : points),
      }),
      sparse && points.map(([step, value]) => svg("circle", { cx: x(step), cy: y(value), r: 2.5 })),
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
      near.map(({ line, point }) =>
        svg("circle", { cx: x(point[0]), cy: y(point[1]), r: 4, style: { color: line.colour } }),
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
          number(point[1], 4),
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
            .map((line) =>
              h("span", { style: { color: line.colour } }, number(line.points.at(-1)[1])),
            ),
      );
      draw();
    },
  };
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
