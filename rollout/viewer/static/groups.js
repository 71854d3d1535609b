// The groups of a run: filters, the list of those that match, and the one that is open.

import { address, amend, go, link, pick } from "./address.js";
import { ask, whenChanged } from "./api.js";
import { fill, h, select } from "./dom.js";
import { count, number, percent } from "./format.js";
import { groupPane } from "./group.js";

const FILTERS = ["text", "task", "first", "last", "min", "max", "error", "mixed", "order"];
const ERRORS = {
  "": "With or without errors",
  any: "Any error",
  none: "No error",
  "tool error": "Tool error",
  "malformed call": "Malformed call",
  truncated: "Truncated",
  lost: "Lost",
};
const PAGE_ROWS = 40;
const MAX_PIPS = 16;
const TYPING_MS = 200;

export function groupsView(root) {
  const filters = filterBar();
  const list = groupList(() => {
    refreshes += 1;
    update(state);
  });
  const pane = groupPane();
  let state,
    refreshes = 0;
  fill(root, filters.element, list.element, pane.element);

  function update(newState) {
    state = newState;
    for (const part of [filters, list, pane]) part.update(state, refreshes);
  }
  return { update, keys: { j: () => list.move(1), k: () => list.move(-1), ...pane.keys } };
}

function filterBar() {
  let timer = null;
  const apply = () => {
    clearTimeout(timer);
    timer = null;
    const values = Object.entries(controls).map(([name, c]) => [
      name,
      c.type === "checkbox" ? (c.checked ? 1 : null) : c.value,
    ]);
    amend({ ...Object.fromEntries(values), group: null, at: null, episode: null });
  };
  const oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(apply, TYPING_MS);
  };
  const input = (type, label, placeholder, more) =>
    h("input", { type, "aria-label": label, placeholder, oninput, ...more });
  const controls = {
    text: input("search", "Text", "Search the transcripts", { "data-search": "", class: "grow" }),
    task: input("search", "Task", "Task, env or id"),
    first: input("number", "First step", "from", { min: 0 }),
    last: input("number", "Last step", "to", { min: 0 }),
    min: input("number", "Lowest reward", "min", { step: "any" }),
    max: input("number", "Highest reward", "max", { step: "any" }),
    error: select("Error", ERRORS, apply),
    mixed: h("input", { type: "checkbox", onchange: apply }),
    order: select("Order", { "": "Newest first", oldest: "Oldest first" }, apply),
  };
  const c = controls;
  const steps = h("span", { class: "pair" }, "Step", c.first, c.last);
  const mixed = h("label", { title: "Only groups whose rewards differ" }, c.mixed, "Mixed rewards");
  const clear = h(
    "button",
    { onclick: () => amend(Object.fromEntries(FILTERS.map((name) => [name, null]))) },
    "Clear",
  );
  return {
    element: h(
      "div",
      { class: "toolbar", role: "search" },
      c.text,
      c.task,
      steps,
      h("span", { class: "pair" }, "Reward", c.min, c.max),
      c.error,
      mixed,
      c.order,
      clear,
    ),
    update({ query, run }) {
      steps.hidden = run.job !== "train";
      mixed.hidden = run.job === "evaluate";
      clear.disabled = !FILTERS.some((name) => query.has(name));
      if (timer !== null) return;
      for (const [name, control] of Object.entries(controls)) {
        if (control.type === "checkbox") control.checked = query.has(name);
        else if (control.value !== (query.get(name) ?? "")) control.value = query.get(name) ?? "";
      }
    },
  };
}

/** A live run never moves the list under its reader, who is offered a refresh instead. */
function groupList(refresh) {
  const rows = h("div");
  const status = h("p", { class: "list-status", role: "status" });
  const end = h("div", { class: "end" });
  const fresh = h(
    "button",
    { class: "fresh", hidden: "", onclick: refresh },
    "The run has moved on. Refresh",
  );
  const element = h("nav", { class: "list", "aria-label": "Groups" }, fresh, rows, end, status);
  const load = whenChanged((error) => fill(status, error.message));
  let listed,
    retries = 0,
    wantMore = () => {};

  const nearEnd = new IntersectionObserver(
    (entries) => entries.at(-1).isIntersecting && wantMore(),
    { root: element, rootMargin: "400px" },
  );

  function update({ query, run }, refreshes) {
    const filter = pick(query, FILTERS);
    if (listed?.done && !rows.children.length && listed.version !== run.version) retries += 1;
    load([run.name, filter, refreshes, retries], (signal) => search(run, filter, signal));
    fresh.hidden = listed.version === run.version;
    mark();
  }

  /** Asks for slice after slice, and rests after each page until the reader nears its end. */
  async function search(run, filter, signal) {
    const noun = run.job === "evaluate" ? "episode" : "group";
    let from = {},
      damaged = 0,
      wanted = PAGE_ROWS;
    listed = { version: run.version, done: false };
    fill(rows);
    fill(status, "Searching…");
    while (from) {
      const slice = await ask("search", { run: run.name, ...filter, ...from }, signal);
      if (!element.isConnected) return;
      rows.append(...slice.rows.map((row) => drawRow(run, row)));
      damaged += slice.damaged;
      from = slice.next && { from: slice.next.join("-") };
      listed.done = !from;
      const found = rows.children.length;
      const resting = from && found >= wanted;
      fill(
        status,
        from && !resting && h("progress", { value: slice.progress }),
        from
          ? `${count(found, noun)} so far · ${percent(slice.progress)} searched`
          : found
            ? count(found, noun)
            : whyEmpty(run, filter),
        damaged > 0 && `. ${count(damaged, "damaged line")} left out`,
      );
      mark();
      if (resting) {
        nearEnd.disconnect();
        nearEnd.observe(end);
        await new Promise((resolve) => (wantMore = resolve));
        wanted = found + PAGE_ROWS;
      }
    }
  }

  /** Marks the open group's row. With none open, it opens the first. */
  function mark() {
    const { query } = address();
    if (rows.firstChild && !query.has("group")) return amend(rows.firstChild.opens);
    // A task has a row for each attempt, and a link's offset may be out of date.
    const named = [...rows.children].filter((row) => row.opens.group === query.get("group"));
    const open = named.find((row) => row.opens.at === query.get("at")) ?? named[0];
    for (const row of rows.children) {
      row.href = link(row.opens);
      row.ariaCurrent = row === open ? "true" : null;
    }
  }

  function move(by) {
    const current = rows.querySelector("[aria-current]");
    const next = current ? current[by > 0 ? "nextSibling" : "previousSibling"] : rows.firstChild;
    if (!next) return;
    next.focus({ preventScroll: true });
    next.scrollIntoView({ block: "nearest" });
    go(link(next.opens));
  }

  return { element, update, move };
}

function drawRow(run, { id, place, request, rewards, matches, faults }) {
  const scored = rewards.map(([, reward]) => reward).filter((reward) => reward != null);
  const [low, high] = [Math.min(0, ...scored), Math.max(1, ...scored)];
  const pips = rewards
    .slice(0, MAX_PIPS)
    .map(([episode, reward]) =>
      h("i", {
        class: !matches.includes(episode) && "unmatched",
        title: `Episode ${episode}: reward ${number(reward)}`,
        style: { "--share": percent(((reward ?? low) - low) / (high - low)) },
      }),
    );
  const mean = scored.length ? scored.reduce((a, b) => a + b) / scored.length : null;
  const sample = run.job === "evaluate";
  const where =
    run.job === "train"
      ? `step ${place[0]} · ${id}`
      : sample
        ? `${id} · attempt ${rewards[0][0]}`
        : id;
  const row = h(
    "a",
    {},
    h(
      "div",
      {},
      h("span", { class: "request", title: request }, request || id),
      h("b", { title: "Mean reward" }, number(mean, 2)),
    ),
    h("div", {}, h("span", { class: "where" }, where), h("span", { class: "pips" }, pips)),
    faults.length > 0 &&
      h(
        "span",
        { class: "faults" },
        faults.map((fault) => h("span", { class: "fault" }, fault)),
      ),
  );
  row.opens = {
    group: id,
    at: place.join("-"),
    episode: sample || matches.length < rewards.length ? matches[0] : null,
  };
  return row;
}

function whyEmpty(run, filter) {
  if (run.job === "serve")
    return "This job sends its groups to a run-api, and keeps only their ids.";
  if (Object.keys(filter).some((name) => name !== "order")) return "Nothing matches.";
  return run.state === "finished" ? "This run kept no groups." : "There are no groups yet.";
}
