// The configs of the overlaid runs, and where they differ.

import { amend } from "./address.js";
import { ask, whenChanged } from "./api.js";
import { fill, h, notice, table } from "./dom.js";
import { runKey } from "./runs.js";

/** One row for each dotted key. Every run has a folder of its own, so that is no difference. */
export function compare(configs) {
  const flat = configs.map((config) => new Map(flatten(config)));
  return [...new Set(flat.flatMap((values) => [...values.keys()]))].map((key) => {
    const values = flat.map((own) => own.get(key));
    return { key, values, differs: key !== "run.dir" && new Set(values).size > 1 };
  });
}

export function configTable(runs, rows) {
  const cell = (value, differs) => h("code", { class: differs && "differs" }, value ?? "–");
  const cells = rows.map(({ key, values, differs }) => [
    cell(key),
    ...values.map((v) => cell(v, differs)),
  ]);
  return table(["Key", ...runs.map(runKey)], cells);
}

export function configView(root) {
  const search = h("input", {
    type: "search",
    placeholder: "Find a key or value",
    "aria-label": "Find a key or value",
    "data-search": "",
    oninput: () => amend({ find: search.value }),
  });
  const body = h("div");
  fill(root, h("div", { class: "toolbar" }, search), body);
  const load = whenChanged((error) => fill(body, notice(error.message)));

  function update({ query, overlaid }) {
    const find = (search.value = query.get("find") ?? "").toLowerCase();
    load([overlaid.map((run) => [run.key, run.config_version]), find], async (signal) => {
      const about = await Promise.all(overlaid.map((run) => ask("run", { run: run.key }, signal)));
      const rows = compare(about.map(({ config }) => config))
        .filter(({ key, values }) => `${key}=${values}`.toLowerCase().includes(find))
        .sort((a, b) => b.differs - a.differs);
      fill(body, rows.length ? configTable(overlaid, rows) : notice("No key matches."));
    });
  }
  return { update };
}

function flatten(values, prefix = "") {
  return Object.entries(values).flatMap(([name, value]) =>
    value?.constructor === Object && Object.keys(value).length
      ? flatten(value, `${prefix}${name}.`)
      : [[prefix + name, typeof value === "string" && value ? value : JSON.stringify(value)]],
  );
}
