// The evaluations of a training run: the tasks of one step, alone or beside another step.

import { address, amend, go, link, linkTo } from "./address.js";
import { ask, whenChanged } from "./api.js";
import { fill, h, notice, select, setOptions } from "./dom.js";
import { tone } from "./episode.js";
import { filterControls } from "./filters.js";
import { number } from "./format.js";
import { listRow, searchList } from "./list.js";
import { taskPane } from "./task.js";

const CHANGES = { "": "All tasks", better: "Got better", worse: "Got worse", same: "Unchanged" };
const WHY_NONE = {
  train: "This run has no stored evaluation episodes.",
  evaluate: "The episodes of this evaluation are under ",
};

export function evalsView(root) {
  const choose = (changes) => go(link({ ...changes, episode: null }));
  const step = select("Step", {}, (value) => {
    const { query } = address();
    choose({ step: value, ...(value === query.get("versus") && { versus: query.get("step") }) });
  });
  const compare = (value) => choose({ versus: value, ...(value === "" && { change: null }) });
  const versus = select("Compare with", {}, compare);
  const filters = filterControls(({ apply }) => ({
    change: select("Change", CHANGES, apply),
    env: select("Environment", {}, apply),
    set: select("Evaluation set", {}, apply),
  }));
  const { controls: c, reward, mixed, clear } = filters;
  const warning = h("span", { class: "badge warning" }, "Scored on tasks that are trained on");
  const bar = h(
    "div",
    { class: "toolbar", role: "search" },
    h("div", { class: "steps" }, step, versus, c.change, c.env, c.set, warning),
    [c.text, c.task, reward, c.error, mixed, clear],
  );
  const list = searchList({
    label: "Tasks",
    api: "tasks",
    filters: ["step", "versus", ...filters.names],
    nounFor: () => "task",
    drawRow,
    whyEmpty: (_, filter) =>
      filters.names.some((name) => name in filter) ? "Nothing matches." : "This step has no tasks.",
    refresh() {
      refreshes += 1;
      draw();
    },
    onSlice({ envs, eval_sets: sets }) {
      offer("env", "All environments", envs);
      offer("set", "All evaluation sets", sets);
    },
  });
  const pane = taskPane();
  const load = whenChanged((error) => fill(root, notice(error.message)));
  let state,
    stored,
    refreshes = 0;
  c.env.hidden = c.set.hidden = true;

  function offer(name, all, names) {
    setOptions(c[name], [["", all], ...names.map((one) => [one, one])]);
    c[name].hidden = !names.length;
    const wanted = address().query.get(name);
    c[name].value = names.includes(wanted) ? wanted : "";
    if (wanted && !names.includes(wanted)) amend({ [name]: null });
  }

  function update(newState) {
    const { key: name, version } = (state = newState).run;
    load([name, version], async (signal) => {
      stored = { name, steps: await ask("evals", { run: name }, signal) };
      if (root.isConnected) draw();
    });
    if (stored?.name === name) draw();
  }

  function draw() {
    const { query, run } = state;
    if (!stored.steps.length) {
      const groups = run.job === "evaluate" && [h("a", { href: linkTo("groups") }, "Groups"), "."];
      return fill(root, notice(WHY_NONE[run.job] ?? WHY_NONE.train, groups));
    }
    // The address names the step, so that a live run does not move it under its reader.
    if (!query.has("step")) return amend({ step: stored.steps.at(-1).step });
    if (!bar.isConnected) fill(root, bar, list.element, pane.element);
    const [own, other] = ["step", "versus"].map((name) =>
      stored.steps.find((one) => String(one.step) === query.get(name)),
    );
    const options = (steps, words) =>
      steps.map(({ step, success }) => [
        String(step),
        `${words} ${step}${success == null ? "" : ` · success ${number(success, 2)}`}`,
      ]);
    const missing = own ? [] : [{ step: query.get("step") }];
    const others = stored.steps.filter((one) => one !== own);
    setOptions(step, options([...stored.steps, ...missing], "Step"));
    setOptions(versus, [["", "Compare with…"], ...options(others, "Beside step")]);
    step.value = query.get("step");
    versus.value = query.get("versus") ?? "";
    c.change.hidden = !other;
    warning.hidden = !own?.on_training_tasks && !other?.on_training_tasks;
    filters.update(query);
    // Only a change to these steps' own files is news here.
    const shown = { query, run: { ...run, version: `${own?.version} ${other?.version}` } };
    for (const part of [list, pane]) part.update(shown, refreshes);
  }

  function toggleComparison() {
    if (!bar.isConnected) return;
    compare(state.query.has("versus") ? "" : (versus.options[1]?.value ?? ""));
  }

  return { update, keys: { j: () => list.move(1), k: () => list.move(-1), c: toggleComparison } };
}

function drawRow(_, row, { step, versus }) {
  const means = [row.versus, row.mean];
  const [before, after] = Number(versus) < Number(step) ? means : means.toReversed();
  const change = before == null || after == null ? 0 : after - before;
  const score =
    versus && h("span", { class: tone(change) }, `${number(before, 2)} → ${number(after, 2)}`);
  return listRow(row, { where: row.name, score, opens: { group: row.id, episode: null } });
}
