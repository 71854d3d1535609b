// Replaces the labels that are drawn over the page. Each is [text, x, y].
(labels) => {
  document.getElementById("rollout-labels")?.remove();
  if (!labels.length) return;
  const layer = Object.assign(document.createElement("div"), { id: "rollout-labels" });
  for (const [textContent, x, y] of labels) {
    const label = Object.assign(document.createElement("div"), { textContent });
    label.style.cssText = `position: fixed; left: ${x}px; top: ${Math.max(y - 11, 0)}px;
      z-index: 2147483647; font: bold 11px monospace;
      color: white; background: crimson; pointer-events: none`;
    layer.append(label);
  }
  document.documentElement.append(layer);
}
