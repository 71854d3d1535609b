// Any two episodes side by side, whatever their runs, steps and groups.
//
// `left` and `right` in the address each hold the query of an episode's own link.

import { findRun, link, linkTo, pick } from "./address.js";
import { ask, whenChanged } from "./api.js";
import { fill, h, notice, transcript } from "./dom.js";
import { episodeCard, offerWhole } from "./episode.js";

const SIDES = ["left", "right"];
const HOW = "Press “compare” on any episode in Groups or Evals, and then on another.";

export const comparedRuns = (query, runs) =>
  SIDES.map((side) => new URLSearchParams(query.get(side) ?? "").get("run"))
    .map((name) => name && findRun(runs, name))
    .filter(Boolean);

export function compareView(root) {
  const [swap, body] = [h("a", { class: "button" }, "Swap sides"), h("div", { class: "body" })];
  const head = h("header", {}, h("div", { class: "title" }, h("h2", {}, "Two episodes")), swap);
  fill(root, h("section", { class: "pane", "aria-label": "Two episodes" }, head, body));
  const load = whenChanged((error) => fill(body, notice(error.message)));

  function update({ query, runs }) {
    const [left, right] = SIDES.map((side) => query.get(side));
    const options = pick(query, ["whole"]);
    head.hidden = !left || !right;
    swap.href = link({ left: right, right: left });
    load([left, right, options], async (signal) => {
      if (head.hidden) return fill(body, notice(HOW));
      const sides = await Promise.all([left, right].map((own) => read(own, runs, options, signal)));
      const shared = sides[0].prompt === sides[1].prompt;
      fill(
        body,
        shared && promptOf(sides[0]),
        h(
          "div",
          { class: "episodes", style: { "--count": 2 } },
          sides.map((side, index) => column(side, SIDES[index], shared)),
        ),
      );
      offerWhole(body, query);
    });
  }
  return { update };
}

/** One side. If it is gone, the other is still shown. */
async function read(text, runs, options, signal) {
  const where = Object.fromEntries(new URLSearchParams(text));
  const run = findRun(runs, where.run ?? "");
  const evaluated = "step" in where;
  const step = evaluated ? where.step : run?.job === "train" && where.at?.split("-")[0];
  const title = [run?.name, step && `${evaluated ? "evaluation at " : ""}step ${step}`, where.group]
    .filter(Boolean)
    .join(" · ");
  try {
    const found = await ask(evaluated ? "task" : "group", { ...where, ...options }, signal);
    const episodes = evaluated ? found.steps[0].episodes : found.episodes;
    const episode = episodes.find(({ number }) => String(number) === where.episode);
    if (!episode) throw new Error(`${where.group} has no episode ${where.episode}.`);
    const noun = evaluated || run?.job === "evaluate" ? "Attempt" : "Episode";
    const href = linkTo(evaluated ? "evals" : "groups", { ...where, pin: null });
    return { title, prompt: found.prompt, card: episodeCard(episode, { noun, href, where }) };
  } catch (error) {
    if (signal.aborted || error instanceof TypeError) throw error;
    return { title, card: notice(error.message) };
  }
}

const promptOf = ({ prompt }) => prompt && h("div", { class: "prompt" }, transcript(prompt));

const column = (side, label, shared) =>
  h(
    "section",
    { class: "step", "aria-label": `The ${label} episode` },
    h("header", {}, h("h3", { title: side.title }, side.title)),
    !shared && promptOf(side),
    side.card,
  );
