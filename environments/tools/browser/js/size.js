// Measures what a snapshot of this document would have to carry.
() => {
  const size = { elements: 0, chars: 0 };
  for (const pending = [document]; pending.length; ) {
    const node = pending.pop();
    if (["SCRIPT", "STYLE"].includes(node.nodeName)) continue;
    if (node.nodeType === Node.TEXT_NODE) size.chars += node.length;
    if (node.nodeType === Node.ELEMENT_NODE) {
      size.elements += 1;
      for (const name of ["value", "href", "placeholder", "ariaLabel", "title", "alt"]) {
        if (typeof node[name] === "string") size.chars += node[name].length;
      }
      // A snapshot waits for every frame, even one that would load only when scrolled to.
      if (node.nodeName === "IFRAME" && node.loading === "lazy") node.loading = "eager";
      if (node.shadowRoot) pending.push(node.shadowRoot);
    }
    for (const child of node.childNodes) pending.push(child);
  }
  return size;
}
