// Where the time goes: the verdict, the recent averages, every step, and a few steps in detail.

import { address, amend } from "./address.js";
import { ask, whenChanged } from "./api.js";
import { hideTip, showTip, tipRow } from "./axes.js";
import { fill, h, notice } from "./dom.js";
import { duration, percent } from "./format.js";
import { inPlace } from "./scroll.js";
import { PHASES, STAGES, phaseKey, timeline } from "./timeline.js";

const ROLES = {
  engines: "stage-engine",
  sandboxes: "stage-tools",
  rewards: "stage-reward",
  trainer: "phase-train",
};

export function timeView(root) {
  const load = whenChanged((error) => fill(root, notice(error.message)));
  let time, detail, detailKey;

  function update({ query, run }) {
    const step = query.get("step") ?? "";
    detail?.zoom(zoomIn(query));
    // A redraw would take the picture from under a drag. The next poll catches up.
    if (root.querySelector(".timeline:active")) return;
    load([run.key, run.version, step], async (signal) => {
      time = await ask("time", { run: run.key, step }, signal);
      const { phases, episodes } = time;
      const key = JSON.stringify([run.key, phases, episodes.length, episodes.at(-1)]);
      if (key !== detailKey) {
        const isEmpty = episodes.length + phases.length === 0;
        [detailKey, detail] = [key, isEmpty ? null : timeline(run, time, onZoom)];
        detail?.zoom(zoomIn(address().query));
      }
      const focused = root.contains(document.activeElement) && document.activeElement.id;
      const trimmed = time.steps[0] <= run.trimmed?.last && run.trimmed.reason;
      inPlace(root, () =>
        fill(
          root,
          verdict(time.bottleneck),
          h("div", { class: "cards" }, stepBars(time), busy(time.recent), waits(time.recent)),
          detail
            ? card(
                detailTitle(time),
                stepButtons(step),
                trimmed && h("p", { class: "note" }, `${trimmed} Only those kept are drawn.`),
                detail.elements,
              )
            : notice(trimmed || whyNoDetail(run)),
        ),
      );
      if (focused) document.getElementById(focused)?.focus({ preventScroll: true });
    });
  }

  /** Zooming also fixes the steps, or a live run would move them out of the picture. */
  function onZoom(range) {
    const zoom = range?.map((seconds) => seconds.toFixed(4)).join("-");
    amend({ zoom, ...(range && { step: time.steps.at(-1) }) });
  }

  function move(by) {
    const [first, last] = [time?.bars[0]?.first, time?.bars.at(-1)?.last];
    if (time?.steps.length)
      amend({ step: Math.max(first, Math.min(last, time.steps.at(-1) + by)), zoom: null });
  }

  const follow = () => amend({ step: null, zoom: null });

  function stepButtons(step) {
    return (
      time.steps.length > 0 &&
      h(
        "span",
        { class: "switch" },
        h("button", { id: "earlier", onclick: () => move(-1) }, "earlier"),
        h("button", { id: "later", onclick: () => move(1) }, "later"),
        h("button", { id: "newest", "aria-pressed": String(!step), onclick: follow }, "newest"),
      )
    );
  }

  return { update, keys: { j: () => move(1), k: () => move(-1) } };
}

function zoomIn(query) {
  const range = query.get("zoom")?.split("-").map(Number);
  return range?.length === 2 && range[0] < range[1] ? range : null;
}

const card = (title, aside, ...children) =>
  h("section", { class: "card" }, h("header", {}, h("h2", {}, title), aside), children);

function verdict(sentence) {
  const pieces = sentence
    ?.split("`")
    .map((text, index) => (index % 2 ? h("code", {}, text) : text));
  return (
    sentence && h("p", { class: "card verdict" }, h("b", {}, "Bottleneck"), h("span", {}, pieces))
  );
}

function meter(label, kind, share, text) {
  return h(
    "div",
    { class: `meter ${kind}` },
    h("span", {}, label),
    h("div", {}, h("i", { style: { width: `${100 * share}%` } })),
    h("span", {}, text),
  );
}

function busy(recent) {
  const meters = Object.entries(ROLES)
    .filter(([role]) => `busy/${role}` in recent)
    .map(([role, kind]) => {
      const [share, load] = [recent[`busy/${role}`], recent[`load/${role}`]];
      return meter(role, kind, share, [
        percent(share),
        load != null &&
          h("span", { class: "faint", title: "Demand over capacity" }, ` load ${load.toFixed(2)}`),
      ]);
    });
  return meters.length > 0 && card("Time with work in flight", null, meters);
}

function waits(recent) {
  const stages = ["queue", ...STAGES].filter((stage) => recent[`wait/${stage}`] > 0);
  const total = stages.reduce((sum, stage) => sum + recent[`wait/${stage}`], 0);
  return (
    total > 0 &&
    card(
      "An episode's time",
      h("span", { class: "faint" }, `${duration(total)} on average`),
      stages.map((stage) =>
        meter(
          stage,
          `stage-${stage}`,
          recent[`wait/${stage}`] / total,
          duration(recent[`wait/${stage}`]),
        ),
      ),
    )
  );
}

function stepBars({ bars, steps }) {
  if (!bars.length) return null;
  const total = ({ seconds }) => Object.values(seconds).reduce((a, b) => a + b);
  const longest = Math.max(...bars.map(total));
  const drawn = bars.map((bar) => {
    const name =
      bar.first === bar.last ? `Step ${bar.last}` : `Steps ${bar.first} to ${bar.last}, on average`;
    const phases = Object.keys(PHASES).filter((phase) => bar.seconds[phase] > 0);
    return h(
      "div",
      {
        class: steps.some((step) => bar.first <= step && step <= bar.last) && "shown",
        onclick: () => amend({ step: bar.last, zoom: null }),
        onpointermove: (event) =>
          showTip(
            event.clientX,
            event.clientY,
            h("b", {}, name),
            phases.map((phase) => tipRow(phaseKey(phase), duration(bar.seconds[phase]))),
          ),
      },
      phases.map((phase) =>
        h("i", { class: `phase-${phase}`, style: { "flex-grow": bar.seconds[phase] / longest } }),
      ),
    );
  });
  return card(
    "Each step",
    h("span", { class: "legend" }, Object.keys(PHASES).map(phaseKey)),
    h(
      "div",
      {
        class: "bars",
        role: "img",
        "aria-label": "The time of each step",
        onpointerleave: hideTip,
      },
      drawn,
    ),
    h(
      "div",
      { class: "ends" },
      h("span", {}, `step ${bars[0].first}`),
      h("span", {}, `tallest: ${duration(longest)}`),
      h("span", {}, bars.at(-1).last),
    ),
  );
}

function detailTitle({ steps, episodes, more }) {
  const newest = `newest ${episodes.length.toLocaleString("en")} episodes`;
  if (!steps.length) return more ? `The ${newest}` : "Every episode";
  return (
    (steps.length > 1 ? `Steps ${steps[0]} to ${steps.at(-1)}` : `Step ${steps[0]}`) +
    (more ? `: their ${newest}` : "")
  );
}

function whyNoDetail(run) {
  if (["serve", "sft"].includes(run.job))
    return "This job keeps no episodes, so there is no timeline of them.";
  return run.state === "running"
    ? "There is no timeline yet."
    : "This run did not record when its episodes ran, so it has no timeline.";
}
