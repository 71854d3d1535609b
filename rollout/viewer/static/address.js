// All that a page shows follows from its address, `#view?name=value`, so any of it can be linked.

export function address() {
  const [view, query = ""] = location.hash.slice(1).split(/\?(.*)/);
  return { view, query: new URLSearchParams(query) };
}

/** The address with these changes. Null and "" remove a name. */
export function link(changes, view = address().view, query = address().query) {
  for (const [name, value] of Object.entries(changes)) {
    query.delete(name);
    for (const one of [value].flat()) if (one != null && one !== "") query.append(name, one);
  }
  return `#${view}${query.size ? "?" : ""}${query}`;
}

/** Another view of the same runs. */
export function linkTo(view, values = {}) {
  const { query } = address();
  const runs = { run: query.get("run"), overlay: query.getAll("overlay"), pin: query.get("pin") };
  return link({ ...runs, ...values }, view, new URLSearchParams());
}

/** An episode's own link. In training, the list beside it shows the rest of its step. */
export function episodeLink(run, { group, at, episode, as, pin }) {
  const step = run.job === "train" ? at.split("-")[0] : null;
  const where = { run: run.key, first: step, last: step, group, at, episode, as, pin };
  return linkTo("groups", where);
}

/** By its key, by a name that older links use, or by the id in the key of a run that has moved. */
export function findRun(runs, name) {
  const idOf = (key) => key.replace(/\.?[^.]*$/, "");
  return (
    runs.find((run) => run.key === name) ??
    runs.find((run) => run.name === name) ??
    runs.find((run) => run.aliases.includes(name)) ??
    runs.find((run) => idOf(name) && idOf(run.key) === idOf(name))
  );
}

export function go(href) {
  history.pushState(null, "", href);
  dispatchEvent(new Event("hashchange"));
}

/** For small changes, which the Back button should pass over. */
export function amend(changes) {
  history.replaceState(null, "", link(changes));
  dispatchEvent(new Event("hashchange"));
}

export const pick = (query, names) =>
  Object.fromEntries(
    names.filter((name) => query.has(name)).map((name) => [name, query.get(name)]),
  );
