// A group's episodes as trees: each stretch of turns stands over the episodes that share it.

import { h } from "./dom.js";
import { advantageRange, chip } from "./episode.js";
import { number } from "./format.js";

export function branchTrees({ trees, episodes }) {
  const under = (node) => [...node.episodes, ...node.children.flatMap(under)];

  function draw(node) {
    const members = under(node);
    const ends = node.episodes.map((n) => chip(episodes.find((own) => own.number === n)));
    return h(
      "div",
      { class: "branch", style: { "flex-grow": members.length } },
      h(
        "div",
        { class: "stretch", "data-episodes": members.join(" ") },
        h("span", {}, h("b", {}, turnsOf(node))),
        h("span", {}, `branch ${node.path.join(".")}`),
        advantageRange(node.advantages),
        node.children.length > 0 && h("span", {}, `mean reward ${number(node.reward)}`),
        ends.length > 1 && h("span", {}, "ended before a fork, so these are copies"),
        ends.length > 0 && h("div", { class: "chips" }, ends),
      ),
      node.children.length > 0 && h("div", { class: "branches" }, node.children.map(draw)),
    );
  }

  return h(
    "details",
    { class: "trees", open: "" },
    h(
      "summary",
      {},
      h("b", {}, "Branches "),
      "Episodes share the turns above them, which were sampled once and are trained on once.",
    ),
    h("div", { class: "branches" }, trees.map(draw)),
  );
}

/** Marks the stretches that make up this episode. */
export function markPath(root, episode) {
  for (const stretch of root.querySelectorAll(".stretch"))
    stretch.classList.toggle("on", stretch.dataset.episodes.split(" ").includes(String(episode)));
}

function turnsOf({ turns: [first, last] }) {
  if (last < first) return "no reply";
  return first === last ? `turn ${first}` : `turns ${first}–${last}`;
}
