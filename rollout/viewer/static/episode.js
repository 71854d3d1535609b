// One episode's card, and what the panes that show such cards share.

import { address, amend, go, linkTo } from "./address.js";
import { fill, h, transcript } from "./dom.js";
import { count, duration, number, signed } from "./format.js";

export const tone = (advantage) => (advantage > 0 ? "good" : advantage < 0 ? "bad" : "");

/** One advantage, or the lowest and highest of several. */
export function advantageRange(advantages) {
  if (!advantages.length) return null;
  const ends = new Set([Math.min(...advantages), Math.max(...advantages)]);
  const figures = [...ends].map((value) => h("b", { class: tone(value) }, signed(value)));
  return h("span", {}, "advantage ", figures[0], figures[1] && [" to ", figures[1]]);
}

/** An episode's number and reward. Its pane makes it a link. */
export const chip = (episode) =>
  h(
    "a",
    {
      class: `chip ${tone(episode.advantage)} ${episode.matches ? "" : "unmatched"}`,
      "data-episode": episode.number,
      title: `Episode ${episode.number}: reward ${number(episode.reward)}`,
    },
    h("span", {}, `#${episode.number}`),
    h("b", {}, number(episode.reward)),
  );

/** The first press chooses an episode, and the second opens it beside another. */
function compareWith(where) {
  const [own, chosen] = [String(new URLSearchParams(where)), address().query.get("pin")];
  if (!chosen || chosen === own) amend({ pin: chosen ? null : own });
  else go(linkTo("compare", { left: chosen, right: own, pin: null }));
}

/** `where` finds the episode again. `tokens` is an element to show in place of the transcript. */
export function episodeCard(episode, { noun, href, where, tokens }) {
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
      advantageRange(episode.turn_advantages ?? (advantage == null ? [] : [advantage])),
      episode.passed && h("span", { class: "badge passed" }, "passed"),
      transcript(episode.parts),
      h(
        "div",
        { class: "facts" },
        facts,
        episode.faults.map((fault) => h("span", { class: "fault" }, fault)),
        h("button", { class: "plain", onclick: () => compareWith(where) }, "compare"),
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
