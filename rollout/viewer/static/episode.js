// One episode's card, and what the panes that show such cards share.

import { amend } from "./address.js";
import { fill, h, transcript } from "./dom.js";
import { count, duration, number, signed } from "./format.js";

const MAX_HIGHLIGHTS = 2000;

export const tone = (advantage) => (advantage > 0 ? "good" : advantage < 0 ? "bad" : "");

/** `tokens` is an element to show in place of the transcript. */
export function episodeCard(episode, { noun, href, tokens }) {
  const { advantage, details, seconds, tokens: counts } = episode;
  const copy = async (event) => {
    await navigator.clipboard.writeText(new URL(href, location.href));
    fill(event.target, "copied");
    setTimeout(() => fill(event.target, "copy link"), 1500);
  };
  const facts = [
    counts && `${counts.sampled.toLocaleString("en")} of ${count(counts.total, "token")} sampled`,
    seconds != null && duration(seconds),
  ]
    .filter(Boolean)
    .join(" · ");
  return h(
    "article",
    { class: "episode", "data-episode": episode.number },
    h(
      "header",
      {},
      h(
        "a",
        { href, title: "This episode's own link" },
        h("b", {}, `${noun} ${episode.number}`),
      ),
      h("span", {}, "reward ", h("b", {}, number(episode.reward))),
      advantage != null &&
        h("span", {}, "advantage ", h("b", { class: tone(advantage) }, signed(advantage))),
      episode.passed && h("span", { class: "badge passed" }, "passed"),
      transcript(episode.parts),
      h(
        "div",
        { class: "facts" },
        facts,
        episode.faults.map((fault) => h("span", { class: "fault" }, fault)),
        h("button", { class: "plain", onclick: copy }, "copy link"),
      ),
    ),
    tokens || transcript(episode.html),
    !tokens &&
      Object.keys(details).length > 0 &&
      h(
        "section",
        { class: "message" },
        h("header", {}, "sample"),
        h(
          "dl",
          { class: "result" },
          Object.entries(details).map(([name, text]) => [
            h("dt", {}, name),
            h("dd", {}, h("pre", {}, text)),
          ]),
        ),
      ),
  );
}

export function offerWhole(body, query) {
  if (!body.querySelector(".cut") || query.has("whole")) return;
  const whole = h("button", { onclick: () => amend({ whole: 1 }) }, "Show them whole");
  body.prepend(h("p", { class: "note" }, "Long messages are shortened. ", whole));
}

export function highlight(root, text) {
  const ranges = [];
  const pattern = text && new RegExp(text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"), "gi");
  const walker = document.createTreeWalker(root, NodeFilter.SHOW_TEXT);
  while (pattern && walker.nextNode()) {
    const node = walker.currentNode;
    if (!node.parentElement.matches("pre, .name")) continue;
    for (const { index, 0: found } of node.data.matchAll(pattern)) {
      if (ranges.length === MAX_HIGHLIGHTS) break;
      ranges.push(
        new StaticRange({
          startContainer: node,
          startOffset: index,
          endContainer: node,
          endOffset: index + found.length,
        }),
      );
    }
  }
  CSS.highlights?.set("found", new Highlight(...ranges));
}
