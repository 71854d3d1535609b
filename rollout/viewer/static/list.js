// A list of groups or tasks that fills as a search goes through the run.

import { address, amend, go, link, pick } from "./address.js";
import { ask, whenChanged } from "./api.js";
import { fill, h } from "./dom.js";
import { count, number, percent } from "./format.js";

const PAGE_ROWS = 40;
const MAX_NEW_ROWS = 2000;
const MAX_PIPS = 16;

/**
 * Asks `api` with the address's `filters`, and shows each row that it finds with `drawRow`.
 * A live run never moves the list under its reader, who is offered a refresh instead.
 */
export function searchList(options) {
  const { label, api, filters, nounFor, drawRow, whyEmpty, noteFor, refresh, onSlice } = options;
  const note = h("p", { class: "list-note", hidden: "" });
  const rows = h("div");
  const status = h("p", { class: "list-status", role: "status" });
  const end = h("div", { class: "end" });
  const fresh = h(
    "button",
    { class: "fresh", hidden: "", onclick: refresh },
    "The run has moved on. Refresh",
  );
  const parts = [fresh, note, rows, end, status];
  const element = h("nav", { class: "list", "aria-label": label }, parts);
  const load = whenChanged((error) => fill(status, error.message));
  let listed,
    retries = 0,
    wantMore = () => {};

  const nearEnd = new IntersectionObserver(
    (entries) => entries.at(-1).isIntersecting && wantMore(),
    { root: element, rootMargin: "400px" },
  );

  function update({ query, run }, refreshes) {
    const filter = pick(query, filters);
    if (listed?.done && !rows.children.length && listed.version !== run.version) retries += 1;
    load([run.key, filter, refreshes, retries], (signal) => search(run, filter, signal));
    const noted = noteFor?.(run, filter);
    holdingPlace(() => {
      fresh.hidden = listed.version === run.version;
      fill(note, noted).hidden = !noted;
    });
    mark();
  }

  /** Asks for slice after slice, and rests after each page until the reader nears its end. */
  async function search(run, filter, signal) {
    const noun = nounFor(run);
    let from = {},
      damaged = 0,
      wanted = PAGE_ROWS;
    const asked = JSON.stringify([run.key, filter]);
    // After a refresh, the old rows stay until the new ones reach as far as the reader has got.
    let waiting = listed?.asked === asked && rows.children.length ? [] : null;
    listed = { version: run.version, asked, done: false };
    if (!waiting) fill(rows);
    fill(status, "Searching…");
    while (from) {
      const slice = await ask(api, { run: run.key, ...filter, ...from }, signal);
      if (!element.isConnected) return;
      onSlice?.(slice);
      const drawn = slice.rows.map((row) => drawRow(run, row, filter));
      damaged += slice.damaged;
      from = slice.next && { from: slice.next.join("-") };
      if (waiting) {
        waiting.push(...drawn);
        if (from && !reachesReader(waiting)) continue;
        holdingPlace(() => fill(rows, waiting));
        waiting = null;
      } else rows.append(...drawn);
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

  function topRow() {
    const { top } = element.getBoundingClientRect();
    return [...rows.children].find((row) => row.getBoundingClientRect().top >= top);
  }

  const twinOf = (row, among) =>
    among.find(({ opens }) => opens.group === row?.opens.group && opens.at === row.opens.at);

  function reachesReader(found) {
    if (!element.scrollTop) return true;
    const at = found.indexOf(twinOf(topRow(), found));
    // The reader's row may be gone, and the search must not go through the whole run for it.
    const enough = at < 0 ? rows.children.length + MAX_NEW_ROWS : at + PAGE_ROWS;
    return found.length >= enough;
  }

  /** Makes a change above the row at the top of the list, which then stays where it is. */
  function holdingPlace(change) {
    const row = element.scrollTop > 0 && topRow();
    const before = row && row.getBoundingClientRect().top;
    change();
    const twin = row && twinOf(row, [...rows.children]);
    if (twin) element.scrollTop += twin.getBoundingClientRect().top - before;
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

export function meanOf(rewards) {
  const scored = rewards.filter((reward) => reward != null);
  return scored.length ? scored.reduce((a, b) => a + b) / scored.length : null;
}

/** `opens` is what the row changes in the address. */
export function listRow({ id, request, rewards, matches, faults }, { where, opens, score }) {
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
  const row = h(
    "a",
    {},
    h(
      "div",
      {},
      h("span", { class: "request", title: request }, request || id),
      h("b", { title: "Mean reward" }, score ?? number(meanOf(scored), 2)),
    ),
    h("div", {}, h("span", { class: "where" }, where), h("span", { class: "pips" }, pips)),
    faults.length > 0 &&
      h(
        "span",
        { class: "faults" },
        faults.map((fault) => h("span", { class: "fault" }, fault)),
      ),
  );
  row.opens = opens;
  return row;
}
