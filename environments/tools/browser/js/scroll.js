// Scrolls whatever a mouse wheel in the middle of the window would.
(sign) => {
  const around = [];
  let element = document.elementFromPoint(innerWidth / 2, innerHeight / 2);
  for (; element; element = element.parentElement) {
    if (/auto|scroll/.test(getComputedStyle(element).overflowY)) around.push(element);
  }
  for (const box of [...around, document.scrollingElement]) {
    const before = box.scrollTop;
    const top = sign * 0.8 * Math.min(box.clientHeight, innerHeight);
    box.scrollBy({ top, behavior: "instant" });
    if (box.scrollTop !== before) return;
  }
}
