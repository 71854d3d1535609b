// Remembers each view's filters, so that coming back to it shows what it showed.

import { address, linkTo } from "./address.js";

const SHARED = ["run", "overlay", "pin"];
const OPEN = ["group", "at", "episode"];
const OF_ONE_RUN = [...OPEN, "step", "versus", "change", "env", "set", "zoom", "page"];

const without = (query, names) =>
  Object.fromEntries([...new URLSearchParams(query)].filter(([name]) => !names.includes(name)));

export function rememberView() {
  const { view, query } = address();
  sessionStorage.setItem(`view ${view}`, query);
}

/** The view as it was left. For another run, only the filters carry over. */
export function tabLink(view, changes = {}) {
  const now = address();
  const left = new URLSearchParams(sessionStorage.getItem(`view ${view}`) ?? "");
  const sameRun = left.get("run") === (changes.run ?? now.query.get("run"));
  const dropped = !sameRun ? OF_ONE_RUN : view === now.view ? OPEN : [];
  return linkTo(view, { ...without(left, [...SHARED, ...dropped]), ...changes });
}
