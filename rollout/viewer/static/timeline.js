// Lanes on one clock: the trainer's phases, the episodes at each kind of actor, and each episode.

import { address, episodeLink, go } from "./address.js";
import { extent, hideTip, onDragOrClick, pointer, scale, showTip, ticks, tipRow } from "./axes.js";
import { fill, h, onWidth, svg } from "./dom.js";
import { duration, number } from "./format.js";

export const STAGES = ["sandbox", "engine", "parser", "tools", "reward", "snapshot"];
export const PHASES = {
  rollout: "waiting for rollouts",
  train: "training",
  weights: "sending weights",
  eval: "evaluating",
};
export const phaseKey = (phase) => h("span", { class: `key phase-${phase}` }, PHASES[phase]);
const stageKey = (stage) => h("span", { class: `key stage-${stage}` }, stage);

const LANES = {
  Engines: ["engine"],
  Parsers: ["parser"],
  Sandboxes: ["sandbox", "tools", "snapshot"],
  Rewards: ["reward"],
};
const [LEFT, AXIS, LANE, GAP] = [96, 22, 34, 8];
const EPISODES_HEIGHT = 260;

/** `onZoom` is told the range of times that the reader chose, or null for all. */
export function timeline(run, { phases, episodes }, onZoom) {
  const rows = packed(episodes);
  const spans = rows.flatMap((own, row) =>
    own.flatMap(({ started, spans }) =>
      spans.map(([stage, start, seconds]) => ({ stage, row, start: started + start, seconds })),
    ),
  );
  const whole = extent(
    [...phases, ...spans].flatMap(({ start, seconds }) => [start, start + seconds]),
  );
  const byStage = Map.groupBy(spans, (span) => span.stage);
  const lanes = Object.entries(LANES).filter(([, stages]) =>
    stages.some((stage) => byStage.has(stage)),
  );
  const laneTop = (index) => AXIS + (index + (phases.length ? 1 : 0)) * (LANE + GAP);
  const rowsTop = laneTop(lanes.length);
  const rowHeight = Math.min(10, EPISODES_HEIGHT / rows.length);
  const height = rowsTop + Math.max(rowHeight * rows.length, 20) + 2;

  const picture = svg("svg", { height, role: "img", "aria-label": "Timeline" });
  const cursor = svg("g", { class: "cursor" });
  const frame = h("div", { class: "timeline" }, picture);
  const reset = h("button", { hidden: "", onclick: () => onZoom(null) }, "Zoom out");
  let shown = whole,
    x,
    width;

  function zoom(range) {
    if (String(range ?? whole) === String(shown)) return;
    shown = range ?? whole;
    reset.hidden = !range;
    if (frame.clientWidth) draw();
  }

  function draw() {
    width = frame.clientWidth;
    x = scale(shown, [LEFT, width - 1]);
    fill(
      picture,
      ticks(
        shown.map((time) => time - whole[0]),
        width / 110,
      ).map((seconds) => {
        const at = x(whole[0] + seconds);
        return [
          svg("line", { class: "grid", x1: at, x2: at, y1: AXIS - 4, y2: height }),
          at < width - 30 &&
            svg("text", { x: at, y: 12, "text-anchor": "middle" }, `${number(seconds, 5)} s`),
        ];
      }),
      phases.length > 0 && [label("Trainer", AXIS), phases.map(drawPhase)],
      lanes.map(([name, stages], index) => drawLane(name, stages, laneTop(index))),
      episodes.length > 0 && label("Episodes", rowsTop - 8),
      STAGES.map((stage) =>
        svg("path", {
          class: `stage-${stage}`,
          d: (byStage.get(stage) ?? [])
            .map((span) =>
              box(span, rowsTop + span.row * rowHeight, rowHeight * (rowHeight > 3 ? 0.8 : 1)),
            )
            .join(""),
        }),
      ),
      fill(cursor),
    );
  }

  const label = (name, top, note) => [
    svg("text", { class: "lane", x: 0, y: top + (note ? 15 : 21) }, name),
    note && svg("text", { x: 0, y: top + 29 }, note),
  ];
  const pixels = ({ start, seconds }) => [
    Math.max(LEFT, x(start)),
    Math.min(width, x(start + seconds)),
  ];

  function box(span, top, tall) {
    const [from, to] = pixels(span);
    return to < from
      ? ""
      : `M${from.toFixed(1)},${top.toFixed(2)}h${Math.max(0.5, to - from).toFixed(1)}v${tall.toFixed(2)}H${from.toFixed(1)}z`;
  }

  function drawPhase(span) {
    const [from, to] = pixels(span);
    const text = span.phase === "rollout" ? `step ${span.step}` : span.phase;
    return [
      svg("path", { class: `phase-${span.phase}`, d: box(span, AXIS + 4, LANE - 8) }),
      to - from > 8 * text.length + 8 &&
        svg("text", { class: `on ${span.phase}`, x: from + 6, y: AXIS + 21 }, text),
    ];
  }

  /** How many episodes are in these stages, on average over each pixel, stacked by stage. */
  function drawLane(name, stages, top) {
    const sums = new Float64Array(Math.max(0, width - LEFT));
    const layers = stages.map((stage) => {
      for (const span of byStage.get(stage) ?? []) {
        const [from, to] = pixels(span).map((pixel) => pixel - LEFT);
        for (let at = Math.floor(from); at < to; at++)
          sums[at] += Math.min(to, at + 1) - Math.max(from, at);
      }
      return { stage, counts: [...sums] };
    });
    const peak = Math.max(1, ...sums);
    const outline = (counts) =>
      counts
        .map((n, at) => `V${(top + LANE * (1 - n / peak)).toFixed(1)}H${LEFT + at + 1}`)
        .join("");
    return [
      label(name, top, `up to ${Math.round(peak)}`),
      svg("rect", { class: "track", x: LEFT, y: top, width: sums.length, height: LANE }),
      layers
        .toReversed()
        .map(({ stage, counts }) =>
          svg("path", {
            class: `stage-${stage}`,
            d: `M${LEFT},${top + LANE}${outline(counts)}V${top + LANE}z`,
          }),
        ),
    ];
  }

  const rowAt = (y) => Math.floor((y - rowsTop) / rowHeight);
  const episodeAt = (pixel, y) =>
    rows[rowAt(y)]?.find(({ started, ended }) => x(started) - 2 <= pixel && pixel <= x(ended) + 2);

  picture.addEventListener("pointermove", (event) => {
    const [pixel, y] = pointer(event, picture);
    const [time, episode] = [x.invert(pixel), episodeAt(pixel, y)];
    const holds = ({ start, seconds }) => start <= time && time < start + seconds;
    const phase = phases.find(holds);
    const spent = (stage) =>
      episode.spans.reduce((sum, span) => sum + (span[0] === stage ? span[2] : 0), 0);
    if (pixel < LEFT) return leave();
    fill(
      cursor,
      episode
        ? svg("path", {
            d: box(
              { start: episode.started, seconds: episode.ended - episode.started },
              rowsTop + rowAt(y) * rowHeight - 1,
              rowHeight + 1,
            ),
          })
        : svg("line", { x1: pixel, x2: pixel, y1: AXIS, y2: height }),
    );
    showTip(
      event.clientX,
      event.clientY,
      episode
        ? [
            h("b", {}, `${episode.id}, episode ${episode.number}`),
            episode.from_fork && h("div", { class: "faint" }, "A branch, drawn from its fork"),
            tipRow("reward", number(episode.reward)),
            STAGES.filter(spent).map((stage) => tipRow(stageKey(stage), duration(spent(stage)))),
          ]
        : [
            h("b", {}, `At ${duration(time - whole[0])}`),
            phase &&
              tipRow(phaseKey(phase.phase), `step ${phase.step}, ${duration(phase.seconds)}`),
            STAGES.filter((stage) => byStage.has(stage)).map((stage) =>
              tipRow(stageKey(stage), byStage.get(stage).filter(holds).length),
            ),
          ],
    );
  });

  function leave() {
    fill(cursor);
    hideTip();
  }

  picture.addEventListener("pointerleave", leave);
  onDragOrClick(
    picture,
    (from, to) => onZoom([x.invert(from), x.invert(to)]),
    (pixel, y) => {
      const episode = episodeAt(pixel, y);
      if (episode)
        go(
          episodeLink(run, {
            group: episode.id,
            at: episode.place.join("-"),
            episode: episode.number,
            pin: address().query.get("pin"),
          }),
        );
    },
  );
  onWidth(frame, draw);
  const hint = h("span", { class: "faint" }, "Drag to zoom. Click an episode to read it.");
  const elements = [
    frame,
    h(
      "footer",
      { class: "legend" },
      STAGES.filter((stage) => byStage.has(stage)).map(stageKey),
      hint,
      reset,
    ),
  ];
  return { elements, zoom };
}

/** Rows of episodes that do not overlap. They come in the order of their starts. */
function packed(episodes) {
  const rows = [];
  for (const episode of episodes) {
    const row = rows.find((own) => own.at(-1).ended < episode.started);
    if (row) row.push(episode);
    else rows.push([episode]);
  }
  return rows;
}
