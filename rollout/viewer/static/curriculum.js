// The curriculum's tasks, by how their success moves.

import { amend, go, link, linkTo, pick } from "./address.js";
import { ask, whenChanged } from "./api.js";
import { fill, h, notice, select, table } from "./dom.js";
import { tone } from "./episode.js";
import { count, number, percent, signed } from "./format.js";

const TRENDS = {
  "": "All",
  rising: "Rising",
  falling: "Falling",
  mixed: "Mixed",
  always: "Always solved",
  never: "Never solved",
};
const ORDERS = { "": "Rises first", falls: "Falls first" };
const HEADINGS = {
  Trend: null,
  Task: null,
  First: "The success of its first group",
  Now: "The success of its newest three groups after the first",
  Change: "In percentage points",
  Results: "Its first and its newest groups, oldest first",
  Groups: "How many have been run",
  Chance: "That it is run when it is next drawn",
};
const TYPING_MS = 200;

export function curriculumView(root) {
  let state, listed, version, typing;
  let refreshes = 0;
  const search = h("input", {
    type: "search",
    placeholder: "Find a task",
    "aria-label": "Find a task",
    "data-search": "",
    oninput() {
      clearTimeout(typing);
      typing = setTimeout(() => {
        typing = null;
        amend({ find: search.value, page: null });
      }, TYPING_MS);
    },
  });
  const trends = Object.keys(TRENDS).map((trend) => {
    const changes = { trend, order: trend === "falling" ? "falls" : null, page: null };
    return h("button", { value: trend, onclick: () => go(link(changes)) }, TRENDS[trend]);
  });
  const order = select("Order", ORDERS, (order) => amend({ order, page: null }));
  const fresh = h("button", { hidden: "", onclick: refresh }, "The run has moved on. Refresh");
  const pager = [-1, 1].map((by) =>
    h("button", { onclick: () => turn(by) }, by < 0 ? "previous" : "next"),
  );
  const [place, body] = [h("span", { class: "faint", role: "status" }), h("div")];
  const switches = [trends, pager].map((buttons) => h("span", { class: "switch" }, buttons));
  const toolbar = h("div", { class: "toolbar", hidden: "" });
  const paging = h("span", { class: "legend" }, fresh, place, switches[1]);
  fill(root, fill(toolbar, search, switches[0], order, paging), body);
  // After an error the controls stay, since they are the way out of a bad address.
  const load = whenChanged((error) => clear(error.message, false));

  function clear(words, hidesControls) {
    listed = null;
    toolbar.hidden = hidesControls;
    fill(body, notice(words));
  }

  function refresh() {
    refreshes += 1;
    update(state);
  }

  function update(newState) {
    const { query, run } = (state = newState);
    const asked = pick(query, ["trend", "find", "order", "page"]);
    if (!typing) search.value = asked.find ?? "";
    order.value = asked.order ?? "";
    // A live run never moves a list under its reader, but an empty page fills by itself.
    if (!listed && version !== run.version) refreshes += 1;
    load([run.key, asked, refreshes], async (signal) => {
      version = run.version;
      const answer = await ask("curriculum", { run: run.key, ...asked }, signal);
      if (answer.step == null) return clear(whyEmpty(run), true);
      draw((listed = answer), asked.trend ?? "");
    });
    fresh.hidden = version === run.version;
  }

  function draw({ step, counts, page, pages, rows }, trend) {
    const all = Object.values(counts).reduce((a, b) => a + b);
    for (const button of trends) {
      const tasks = (counts[button.value] ?? all).toLocaleString("en");
      fill(button, TRENDS[button.value], " ", h("b", {}, tasks));
      button.ariaPressed = String(button.value === trend);
    }
    [pager[0].disabled, pager[1].disabled] = [page === 1, page === pages];
    fill(place, `After step ${step} · page ${page} of ${pages.toLocaleString("en")}`);
    toolbar.hidden = false;
    const headings = Object.entries(HEADINGS).map(([name, title]) => h("span", { title }, name));
    const empty = all || search.value ? "No task matches." : "No task has been run yet.";
    fill(body, rows.length ? table(headings, rows.map(cells)) : notice(empty));
  }

  function turn(by) {
    const page = listed?.page + by;
    if (page >= 1 && page <= listed.pages) go(link({ page }));
  }

  return { update, keys: { j: () => turn(1), k: () => turn(-1) } };
}

function cells({ name, env, prompt, trend, before, now, change, chance, agreeing, ...task }) {
  const share = (value) => (value == null ? "–" : percent(value));
  const href = prompt && linkTo("groups", { task: prompt });
  return [
    h("span", { class: `badge ${trend}` }, TRENDS[trend].toLowerCase()),
    [
      href ? h("a", { href, title: "The stored groups with this prompt" }, name) : name,
      h("span", { class: "where" }, ` ${env}`),
    ],
    share(before),
    share(now),
    h("b", { class: tone(change) }, change == null ? "–" : signed(Math.round(100 * change))),
    results(task, prompt),
    task.groups.toLocaleString("en"),
    h(
      "span",
      { title: `Its last ${count(agreeing, "episode")} came from groups without a spread` },
      `${number(100 * chance, 2)}%`,
    ),
  ];
}

function results({ first, recent, groups }, prompt) {
  const pip = ([step, passed, episodes]) => {
    const title = `Step ${step}: ${passed} of ${episodes} passed`;
    const style = { "--share": percent(passed / (episodes || 1)) };
    const href = linkTo("groups", { task: prompt, first: step, last: step });
    return h("a", { href, title, "aria-label": title }, h("i", { style }));
  };
  const unlisted = groups - recent.length;
  const earlier = [unlisted > 0 && pip(first), unlisted > 1 && "…"];
  return h("span", { class: "pips" }, earlier, recent.map(pip));
}

function whyEmpty(run) {
  if (run.has_curriculum) return "The curriculum has saved no results yet. They come with a step.";
  const key = h("code", {}, "rollout.curriculum.enabled=true");
  return ["This run has no curriculum. To keep one, train with ", key, "."];
}
