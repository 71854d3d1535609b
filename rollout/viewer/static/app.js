// The frame: picks the view that the address names, and keeps it up to date as the runs change.
//
// A view is a function that fills its root and returns `{ update(state), keys }`.

import { address, go, linkTo } from "./address.js";
import { ask } from "./api.js";
import { configView } from "./config.js";
import { curvesView } from "./curves.js";
import { fill, h, notice } from "./dom.js";
import { evalsView } from "./evals.js";
import { ago, colour, progress } from "./format.js";
import { groupsView } from "./groups.js";
import { firstViewOf, runsView, stateBadge } from "./runs.js";
import { timeView } from "./time.js";

const POLL_MS = 2000;
const VIEWS = {
  curves: curvesView,
  groups: groupsView,
  evals: evalsView,
  time: timeView,
  config: configView,
  runs: runsView,
};
const VIEW_KEYS = { 1: "curves", 2: "groups", 3: "time", 4: "config", 5: "runs", e: "evals" };

const $ = (id) => document.getElementById(id);
let found = { runs: [], named: false };
let open = {};
let timer;

function render() {
  const { view, query } = address();
  const runs = found.runs.map((run, index) => ({ ...run, colour: colour(index) }));
  const newest = runs.toSorted((a, b) => b.updated - a.updated)[0];
  const usual = found.named ? runs[0] : newest;
  const run = query.has("run") ? runs.find((r) => r.name === query.get("run")) : usual;
  if (!run) {
    open = {};
    const missing = `There is no run ${query.has("run") ? `named ${query.get("run")} ` : ""}here. `;
    return fill($("view"), notice(missing, h("a", { href: "#runs" }, "See all runs")));
  }
  const name = Object.hasOwn(VIEWS, view) ? view : firstView(runs);
  if (name !== view || !query.has("run")) {
    query.set("run", run.name);
    history.replaceState(null, "", `#${name}?${query}`);
  }
  const chosen = runs.filter((r) => query.getAll("overlay").includes(r.name));
  const overlaid = chosen.length ? chosen : found.named ? runs : [run];
  if (!found.named) overlaid.forEach((r, index) => (r.colour = colour(index)));
  drawHeader(name, run, runs);
  if (open.name !== name) {
    const root = h("div", { class: `view ${name}` });
    fill($("view"), root);
    open = { name, ...VIEWS[name](root) };
  }
  open.update({ query, run, runs, overlaid });
}

function firstView(runs) {
  if (!found.named && runs.length > 1) return "runs";
  return runs.length === 1 ? firstViewOf(runs[0]) : "curves";
}

function drawHeader(view, run, runs) {
  document.title = `${run.name} · ${view} · rollout`;
  const names = runs.map((r) => r.name);
  if (String([...$("run").options].map((option) => option.value)) !== String(names)) {
    fill(
      $("run"),
      names.map((name) => h("option", { value: name }, name)),
    );
  }
  $("run").value = run.name;
  for (const tab of $("tabs").children) {
    tab.href = linkTo(tab.dataset.view);
    tab.ariaCurrent = tab.dataset.view === view ? "page" : null;
    tab.hidden = tab.dataset.view === "evals" && view !== "evals" && run.job !== "train";
  }
  const facts = [run.job, progress(run), `written ${ago(run.updated)}`];
  fill($("status"), h("span", {}, facts.filter(Boolean).join(" · ")), stateBadge(run));
}

async function poll() {
  try {
    found = await ask("runs");
    $("trouble").hidden = true;
  } catch {
    $("trouble").hidden = false;
    fill($("trouble"), "The viewer does not answer. This page resumes once it is started again.");
  }
  clearTimeout(timer);
  if (!document.hidden) timer = setTimeout(poll, POLL_MS);
  if ($("trouble").hidden) render();
}

function setTheme(theme) {
  document.documentElement.style.colorScheme = theme;
  localStorage.setItem("theme", theme);
}

function switchTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light";
  const next = (localStorage.getItem("theme") || system) === "dark" ? "light" : "dark";
  setTheme(next === system ? "" : next);
}

function onKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.target.matches("input:is([type=search], [type=number]), select")) {
    if (["Escape", "Enter"].includes(event.key) && event.target.matches("input")) {
      event.preventDefault();
      event.target.blur();
    }
    return;
  }
  const action = {
    ...Object.fromEntries(Object.entries(VIEW_KEYS).map(([k, v]) => [k, () => go(linkTo(v))])),
    "/": () => document.querySelector("[data-search]")?.select(),
    "?": () => $("keys").togglePopover(),
    d: switchTheme,
    ...open.keys,
  }[event.key];
  if (action) {
    event.preventDefault();
    action();
  }
}

fill(
  $("tabs"),
  Object.keys(VIEWS).map((view) => h("a", { "data-view": view }, view)),
);
$("run").addEventListener("change", ({ target: { value: run } }) => {
  const { view, query } = address();
  const overlay = query.getAll("overlay");
  go(linkTo(view, { run, overlay: overlay.includes(run) ? overlay : null }));
});
$("theme").addEventListener("click", switchTheme);
addEventListener("hashchange", render);
addEventListener("keydown", onKey);
document.addEventListener("visibilitychange", poll);
setTheme(localStorage.getItem("theme") ?? "");
poll();
