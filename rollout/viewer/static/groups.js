// The groups of a run: filters, the list of those that match, and the one that is open.

import { fill, h, select } from "./dom.js";
import { filterControls } from "./filters.js";
import { groupPane } from "./group.js";
import { listRow, searchList } from "./list.js";

export function groupsView(root) {
  const filters = filterControls(({ input, apply }) => ({
    first: input("number", "First step", "from", { min: 0 }),
    last: input("number", "Last step", "to", { min: 0 }),
    order: select("Order", { "": "Newest first", oldest: "Oldest first" }, apply),
  }));
  const { controls: c, reward, mixed, clear } = filters;
  const steps = h("span", { class: "pair" }, "Step", c.first, c.last);
  const bar = [c.text, c.task, steps, reward, c.error, mixed, c.order, clear];
  const list = searchList({
    label: "Groups",
    api: "search",
    filters: filters.names,
    nounFor: (run) => (run.job === "evaluate" ? "episode" : "group"),
    drawRow,
    whyEmpty,
    noteFor: (run, filter) => whyTrimmed(run, filter.first),
    refresh() {
      refreshes += 1;
      update(state);
    },
  });
  const pane = groupPane();
  let state,
    refreshes = 0;
  fill(root, h("div", { class: "toolbar", role: "search" }, bar), list.element, pane.element);

  function update(newState) {
    state = newState;
    steps.hidden = state.run.job !== "train";
    mixed.hidden = state.run.job === "evaluate";
    filters.update(state.query);
    for (const part of [list, pane]) part.update(state, refreshes);
  }
  return { update, keys: { j: () => list.move(1), k: () => list.move(-1), ...pane.keys } };
}

function drawRow(run, row) {
  const { id, place, rewards, matches } = row;
  const sample = run.job === "evaluate";
  const where =
    run.job === "train"
      ? `step ${place[0]} · ${id}`
      : sample
        ? `${id} · attempt ${rewards[0][0]}`
        : id;
  const episode = sample || matches.length < rewards.length ? matches[0] : null;
  return listRow(row, { where, opens: { group: id, at: place.join("-"), episode } });
}

function whyEmpty(run, filter) {
  if (run.job === "sft") return "This job learns from given conversations, and samples no groups.";
  if (run.job === "serve")
    return "This job sends its groups to a run-api, and keeps only their ids.";
  if (Object.keys(filter).some((name) => name !== "order")) return "Nothing matches.";
  return run.state === "running" ? "There are no groups yet." : "This run kept no groups.";
}

/** Says why the steps that are listed have fewer groups than they trained on. */
const whyTrimmed = ({ trimmed }, first) =>
  trimmed && Number(first ?? 0) <= trimmed.last ? trimmed.reason : null;
