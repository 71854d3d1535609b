// The list of runs, from which to open one or overlay several.

import { amend, linkTo } from "./address.js";
import { fill, h, table } from "./dom.js";
import { ago, number, progress } from "./format.js";

export const firstViewOf = (run) =>
  ["evaluate", "process"].includes(run.job) ? "groups" : "curves";
export const stateBadge = (run) =>
  h("span", { class: `badge ${run.state}`, title: run.reason }, run.state);
export const runKey = (run) =>
  h("span", { class: "key", style: { "--colour": run.colour } }, run.name);

export function runsView(root) {
  const search = h("input", {
    type: "search",
    placeholder: "Find a run",
    "aria-label": "Find a run",
    "data-search": "",
    oninput: () => amend({ find: search.value }),
  });
  const overlay = h("a", { class: "button" });
  const list = h("div");
  fill(root, h("div", { class: "toolbar" }, search, overlay), list);
  let drawn;

  function row(run, chosen) {
    const onchange = (event) => {
      const others = chosen.filter((name) => name !== run.key);
      amend({ overlay: event.target.checked ? [...others, run.key] : others });
    };
    return [
      h("input", {
        type: "checkbox",
        "aria-label": `Overlay ${run.name}`,
        checked: chosen.includes(run.key),
        onchange,
      }),
      h("a", { href: linkTo(firstViewOf(run), { run: run.key, overlay: null }) }, run.name),
      run.job,
      [
        stateBadge(run),
        run.not_finite.length > 0 &&
          h("span", { class: "badge failed", title: run.not_finite.join(", ") }, "NaN"),
      ],
      progress(run),
      number(run.reward),
      [number(run.success), run.on_training_tasks && " on training tasks"],
      ago(run.updated),
    ];
  }

  function update({ query, runs }) {
    const chosen = query.getAll("overlay");
    const find = query.get("find") ?? "";
    const shown = runs.filter((run) => run.name.toLowerCase().includes(find.toLowerCase()));
    shown.sort((a, b) => b.started - a.started);
    search.value = find;
    overlay.href = linkTo("curves", {
      overlay: chosen.length ? chosen : shown.map((run) => run.key),
    });
    fill(
      overlay,
      chosen.length ? `Overlay the ${chosen.length} ticked` : `Overlay all ${shown.length}`,
    );
    const key = JSON.stringify([shown, chosen, shown.map((run) => ago(run.updated))]);
    if (key === drawn) return;
    drawn = key;
    const controls = () => [...list.querySelectorAll("input, a")];
    const focused = controls().indexOf(document.activeElement);
    const headings = [
      "",
      "Run",
      "Job",
      "State",
      "Progress",
      "Reward",
      // An evaluation cannot know what its model was trained on.
      shown.some((run) => run.on_training_tasks || run.job === "evaluate")
        ? "Success"
        : "Held-out success",
      "Written",
    ];
    const left = list.firstChild?.scrollLeft ?? 0;
    fill(
      list,
      table(
        headings,
        shown.map((run) => row(run, chosen)),
      ),
    );
    list.firstChild.scrollLeft = left;
    controls()[focused]?.focus({ preventScroll: true });
  }
  return { update };
}
