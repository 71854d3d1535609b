// The frame: picks the view that the address names, and keeps it up to date as the runs change.
//
// A view is a function that fills its root and returns `{ update(state), keys }`.

import { address, amend, findRun, go, link } from "./address.js";
import { ask } from "./api.js";
import { comparedRuns, compareView } from "./compare.js";
import { configView } from "./config.js";
import { curriculumView } from "./curriculum.js";
import { curvesView } from "./curves.js";
import { fill, h, notice, setOptions } from "./dom.js";
import { evalsView } from "./evals.js";
import { ago, colour, progress } from "./format.js";
import { groupsView } from "./groups.js";
import { firstViewOf, runsView, stateBadge } from "./runs.js";
import { restorePlace, savePlace } from "./scroll.js";
import { rememberView, tabLink } from "./tabs.js";
import { timeView } from "./time.js";

const POLL_MS = 2000;
const VIEWS = {
  curves: curvesView,
  groups: groupsView,
  evals: evalsView,
  curriculum: curriculumView,
  time: timeView,
  config: configView,
  runs: runsView,
  compare: compareView,
};
const OVERLAYING = ["curves", "config"];
const VIEW_KEYS = {
  1: "curves",
  2: "groups",
  3: "time",
  4: "config",
  5: "runs",
  e: "evals",
  u: "curriculum",
};

const $ = (id) => document.getElementById(id);
let found = { runs: [], named: false };
let open = {};
let timer;

function render() {
  const { view, query } = address();
  const runs = found.runs.map((run, index) => ({ ...run, colour: colour(index) }));
  const newest = runs.toSorted((a, b) => b.updated - a.updated)[0];
  const usual = found.named ? runs[0] : newest;
  let run = query.has("run") ? findRun(runs, query.get("run")) : usual;
  const named = query.getAll("overlay").map((name) => [name, findRun(runs, name)]);
  const chosen = runs.filter((r) => named.some(([, own]) => own === r));
  const name = Object.hasOwn(VIEWS, view) ? view : firstView(runs);
  // The header's run is always one of those that the page shows.
  const shown = { curves: chosen, config: chosen, compare: comparedRuns(query, runs) }[name] ?? [];
  if (shown.length && !shown.includes(run)) run = shown[0];
  if (open.name && (open.name !== name || !run)) savePlace(open.hash);
  if (!run) return showMissing(query.get("run"));
  const overlay = [...new Set(named.map(([name, own]) => own?.key ?? name))];
  const href = link({ run: run.key, overlay }, name, query);
  if (href !== location.hash) history.replaceState(null, "", href);
  rememberView();
  const overlaid = chosen.length ? chosen : found.named ? runs : [run];
  if (!found.named) overlaid.forEach((r, index) => (r.colour = colour(index)));
  drawHeader(name, run, runs, OVERLAYING.includes(name) ? overlaid : [run]);
  const absent = named.filter(([, own]) => !own).map(([name]) => name);
  fill($("missing"), `Not here, and so not overlaid: ${absent.join(", ")}`).hidden = !absent.length;
  const pin = new URLSearchParams(query.get("pin") ?? "");
  fill($("pinned").firstElementChild, `Episode ${pin.get("episode")} of ${pin.get("group")}`);
  $("pinned").hidden = !pin.size;
  if (open.name !== name) {
    const root = h("div", { class: `view ${name}` });
    fill($("view"), root);
    restorePlace(href, root);
    open = { name, ...VIEWS[name](root) };
  }
  open.hash = href;
  open.update({ query, run, runs, overlaid });
}

function showMissing(name) {
  open = {};
  document.title = "rollout";
  $("run").value = "";
  fill($("status"));
  const missing = name ? `No single run here is named ${name}. ` : "There is no run here. ";
  fill($("view"), notice(missing, h("a", { href: "#runs" }, "See all runs")));
}

function firstView(runs) {
  if (!found.named && runs.length > 1) return "runs";
  return runs.length === 1 ? firstViewOf(runs[0]) : "curves";
}

function drawHeader(view, run, runs, shown) {
  document.title = `${shown.map((r) => r.name).join(", ")} · ${view} · rollout`;
  setOptions(
    $("run"),
    runs.map((r) => [r.key, r.name]),
  );
  $("run").value = run.key;
  for (const tab of $("tabs").children) {
    tab.href = tabLink(tab.dataset.view);
    tab.ariaCurrent = tab.dataset.view === view ? "page" : null;
    const isIdle = {
      groups: run.job === "sft",
      evals: run.job !== "train",
      curriculum: !run.has_curriculum,
      compare: !tab.href.includes("left="),
    };
    tab.hidden = tab.dataset.view !== view && Boolean(isIdle[tab.dataset.view]);
  }
  const among = shown.length > 1 && `one of ${shown.length} overlaid`;
  const facts = [among, run.job, progress(run), `written ${ago(run.updated)}`];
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
    ...Object.fromEntries(Object.entries(VIEW_KEYS).map(([k, v]) => [k, () => go(tabLink(v))])),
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
  const next = view === "compare" ? "groups" : view;
  go(tabLink(next, { run, overlay: overlay.includes(run) ? overlay : null }));
});
$("unpin").addEventListener("click", () => amend({ pin: null }));
addEventListener("pagehide", () => open.name && savePlace(open.hash));
$("theme").addEventListener("click", switchTheme);
addEventListener("hashchange", render);
addEventListener("keydown", onKey);
document.addEventListener("visibilitychange", poll);
setTheme(localStorage.getItem("theme") ?? "");
poll();
