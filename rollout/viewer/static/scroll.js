// Keeps the reader's place through a reload, a change of view and a redraw.

const SCROLLERS = [".view", ".list", ".pane > .body"];
const MAX_PLACES = 50;

const places = () => JSON.parse(sessionStorage.getItem("places") ?? "[]");
let restoring;

function canonical(hash) {
  const [view, query] = hash.split(/\?(.*)/);
  const values = new URLSearchParams(query);
  values.delete("pin");
  values.sort();
  return `${view}?${values}`;
}

/** Notes how far the page at this address is scrolled. */
export function savePlace(hash) {
  const offsets = SCROLLERS.map((selector) => {
    const element = document.querySelector(selector);
    return [selector, element?.scrollLeft, element?.scrollTop];
  }).filter(([, left, top]) => left || top);
  const others = places().filter(([key]) => key !== canonical(hash));
  const kept = [...others, [canonical(hash), offsets]].slice(-MAX_PLACES);
  sessionStorage.setItem("places", JSON.stringify(kept));
}

/** Scrolls back as the content of `root` arrives, until it is there or the reader acts. */
export function restorePlace(hash, root) {
  restoring?.disconnect();
  let pending = places().find(([key]) => key === canonical(hash))?.[1] ?? [];
  restoring = new MutationObserver(() => {
    pending = pending.filter(([selector, left, top]) => {
      const element = document.querySelector(selector);
      element?.scrollTo(left, top);
      return !element || Math.hypot(element.scrollLeft - left, element.scrollTop - top) > 1;
    });
    if (!pending.length) restoring.disconnect();
  });
  if (pending.length) restoring.observe(root, { childList: true, subtree: true });
}

for (const type of ["wheel", "pointerdown", "keydown", "popstate"])
  addEventListener(type, () => restoring?.disconnect(), { capture: true, passive: true });

/** Replaces the content of `element` by calling `redraw`, and leaves it scrolled as it was. */
export function inPlace(element, redraw) {
  const { scrollLeft, scrollTop } = element;
  redraw();
  element.scrollTo(scrollLeft, scrollTop);
}

export function revealColumn(body, column) {
  if (!column) return;
  const [box, frame] = [column, body].map((element) => element.getBoundingClientRect());
  if (box.left < frame.left || box.right > frame.right)
    body.scrollLeft += box.left - frame.left - 16;
}
