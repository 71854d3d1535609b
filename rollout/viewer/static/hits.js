// Marks the text that was searched for, and scrolls to it.

import { revealColumn } from "./scroll.js";

const MAX_HIGHLIGHTS = 2000;

/** Also matches the text where JSON has escaped it, once or several times. */
function patternOf(text) {
  const units = text.split("").map((unit) => {
    const code = (own) => `u${own.charCodeAt(0).toString(16).padStart(4, "0")}`;
    if (unit === "\\") return "\\\\+";
    if (unit === '"' || unit === "/") return `\\\\*${unit}`;
    const short = { "\n": "n", "\t": "t" }[unit];
    const escapes = [code(unit.toLowerCase()), code(unit.toUpperCase()), short].filter(Boolean);
    return `(?:\\${code(unit)}|\\\\+(?:${escapes.join("|")}))`;
  });
  return new RegExp(units.join(""), "gi");
}

function* hitsIn(root, text) {
  if (!root || !text) return;
  const pattern = patternOf(text);
  const walker = document.createTreeWalker(root, NodeFilter.SHOW_TEXT);
  while (walker.nextNode()) {
    const node = walker.currentNode;
    if (!node.parentElement.matches("pre, dt, .name, .cause, .item code")) continue;
    for (const { index, 0: found } of node.data.matchAll(pattern))
      yield {
        startContainer: node,
        startOffset: index,
        endContainer: node,
        endOffset: index + found.length,
      };
  }
}

export function highlight(root, text) {
  const ranges = [];
  for (const hit of hitsIn(root, text))
    if (ranges.push(new StaticRange(hit)) === MAX_HIGHLIGHTS) break;
  CSS.highlights?.set("found", new Highlight(...ranges));
}

/** Scrolls to the first hit in `within`, through a long message's own scroll bar too. */
export function revealHit(body, within, text) {
  const [hit] = hitsIn(within, text);
  if (!hit) return false;
  const range = new Range();
  range.setStart(hit.startContainer, hit.startOffset);
  range.setEnd(hit.endContainer, hit.endOffset);
  const marked = CSS.highlights?.get("found");
  if (marked?.size >= MAX_HIGHLIGHTS) marked.add(range);
  const holder = hit.startContainer.parentElement;
  for (const scroller of [holder, body]) {
    const [box, frame] = [range, scroller].map((one) => one.getBoundingClientRect());
    // An episode's header stays above its transcript, and may cover the top.
    if (box.top < frame.top + frame.height / 4 || box.bottom > frame.bottom)
      scroller.scrollTop += box.top - frame.top - frame.height / 2;
  }
  revealColumn(body, holder.closest(".episode"));
  return true;
}
