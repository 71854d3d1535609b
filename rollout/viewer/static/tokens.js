// An episode token by token. Those that were trained on are coloured by the sampler's logprob.

import { ask } from "./api.js";
import { hideTip, showTip, tipRow } from "./axes.js";
import { fill, h, notice } from "./dom.js";
import { count, number } from "./format.js";

const DARKEST_LOGPROB = -5;
const TOKENS_AT_ONCE = 3000;
/** A long stretch of context is folded, but for this many tokens at each of its ends. */
const CONTEXT_EDGE = 80;

export function tokenLegend() {
  const token = (text, logprob) => paint(h("span", {}, text), logprob);
  return h(
    "p",
    { class: "token-legend" },
    h("span", { class: "tokens" }, h("span", {}, "context")),
    "carries no loss. Trained on, by logprob:",
    h(
      "span",
      { class: "tokens" },
      [0, -0.3, -1, -2, DARKEST_LOGPROB].map((logprob) => token(` ${number(logprob)} `, logprob)),
    ),
  );
}

/** Asks for its tokens only once it is scrolled into view. */
export function tokenView(episode) {
  const element = h("div", { class: "token-view" });
  const observer = new IntersectionObserver(async (entries) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    observer.disconnect();
    try {
      const sequences = await ask("tokens", episode);
      fill(
        element,
        sequences.map((sequence, index) => [
          sequences.length > 1 &&
            h("p", { class: "sequence" }, `Sequence ${index + 1} of ${sequences.length}`),
          !sequence.texts &&
            h("p", { class: "faint" }, "These are ids, as the run folder has no tokenizer.json."),
          drawSequence(sequence),
        ]),
      );
    } catch (error) {
      fill(element, notice(error.message));
    }
  });
  observer.observe(element);
  return element;
}

function drawSequence({ ids, texts, sampled, logprobs, versions, turns }) {
  const turnFrom = new Map(turns);
  const positions = new WeakMap();
  const versionAt = (position) => versions.findLast(([from]) => from <= position)?.[1];
  let current = null;

  function token(position) {
    const text = texts ? texts[position].replaceAll("\n", "↵\n") : `${ids[position]} `;
    const span = h("span", {}, text || "·");
    if (sampled[position]) paint(span, logprobs[position]);
    positions.set(span, position);
    const changed = versions.slice(1).some(([from]) => from === position);
    return [
      turnFrom.has(position) && h("b", { class: "turn-start" }, `turn ${turnFrom.get(position)}`),
      changed && h("b", { class: "version" }, `policy ${versionAt(position)}`),
      span,
    ];
  }

  function button(label, draw) {
    const element = h(
      "button",
      { onclick: () => element.replaceWith(fill(new DocumentFragment(), draw())) },
      label,
    );
    return element;
  }

  function stretch(start, end, folding) {
    const nodes = [];
    for (let at = start; at < end; at++) {
      const from = at;
      if (nodes.length === TOKENS_AT_ONCE) {
        return [
          nodes,
          button(`${count(end - at, "more token")}`, () => stretch(from, end, folding)),
        ];
      }
      const edge =
        folding &&
        at >= CONTEXT_EDGE &&
        !sampled[at] &&
        at - 1 - sampled.lastIndexOf(true, at) === CONTEXT_EDGE;
      const next = edge ? sampled.indexOf(true, at) : at;
      const to = (next < 0 ? end : next) - CONTEXT_EDGE;
      if (to - from > CONTEXT_EDGE) {
        nodes.push(
          button(`${count(to - from, "token")} of context`, () => stretch(from, to, false)),
        );
        at = to - 1;
      } else nodes.push(token(at));
    }
    return nodes;
  }

  function point(span) {
    current?.classList.remove("current");
    current = positions.has(span) ? span : null;
    if (!current) return hideTip();
    span.classList.add("current");
    const at = positions.get(span);
    const box = span.getBoundingClientRect();
    showTip(
      box.left,
      box.bottom - 8,
      texts && h("code", {}, JSON.stringify(texts[at])),
      tipRow("position", at),
      tipRow("id", ids[at]),
      sampled[at]
        ? [
            tipRow("logprob", number(logprobs[at], 4)),
            logprobs[at] != null && tipRow("probability", number(Math.exp(logprobs[at]))),
            versionAt(at) != null && tipRow("policy version", versionAt(at)),
          ]
        : h("div", { class: "faint" }, "Context: not trained on"),
    );
  }

  function onkeydown(event) {
    const direction = { ArrowLeft: "previousSibling", ArrowRight: "nextSibling" }[event.key];
    if (!direction) return;
    event.preventDefault();
    let next = current ? current[direction] : (text.querySelector(".sampled") ?? text.firstChild);
    while (next && !positions.has(next)) next = next[direction];
    next?.scrollIntoView({ block: "nearest" });
    if (next) point(next);
  }

  const text = h(
    "div",
    {
      class: "tokens",
      tabindex: 0,
      role: "group",
      "aria-label": "Tokens",
      onkeydown,
      onpointerover: (event) => point(event.target),
      onpointerleave: () => point(null),
      onblur: () => point(null),
    },
    stretch(0, ids.length, true),
  );
  return text;
}

function paint(span, logprob) {
  // The root spreads out the small surprises, which are most of them.
  const surprise = Math.sqrt(Math.min(1, Math.max(0, (logprob ?? 0) / DARKEST_LOGPROB)));
  span.className = "sampled";
  span.style.setProperty("--surprise", surprise.toFixed(2));
  return span;
}
