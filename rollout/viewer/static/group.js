// One group: its prompt, then its episodes side by side, as transcripts or as tokens.

import { address, amend, episodeLink, link, linkTo, pick } from "./address.js";
import { apiLink, ask, whenChanged } from "./api.js";
import { branchTrees, markPath } from "./branches.js";
import { fill, h, notice, select, transcript } from "./dom.js";
import { chip, episodeCard, offerWhole } from "./episode.js";
import { highlight, revealHit } from "./hits.js";
import { inPlace, revealColumn } from "./scroll.js";
import { tokenLegend, tokenView } from "./tokens.js";

const EPISODE_FILTERS = ["text", "min", "max", "error"];
const SHOWN = {
  "": "All episodes",
  best: "Best first",
  ends: "Best and worst",
  matching: "Those that match",
  one: "One alone",
};

export function groupPane() {
  const modes = { transcripts: null, tokens: "tokens" };
  const buttons = Object.entries(modes).map(([label, as]) =>
    h("button", { onclick: () => amend({ as }) }, label),
  );
  const shown = select("Episodes to show", SHOWN, (show) => amend({ show }));
  const [title, chips, body] = [
    h("div", { class: "title" }),
    h("div", { class: "chips" }),
    h("div", { class: "body" }),
  ];
  const head = h(
    "header",
    { hidden: "" },
    title,
    h("span", { class: "switch" }, buttons),
    shown,
    chips,
  );
  const load = whenChanged((error) => clear(notice(error.message)));
  let group, source, run, drawn, revealed, asked;

  function clear(...children) {
    group = asked = null;
    head.hidden = true;
    fill(body, children);
  }

  function update(state, refreshes) {
    const { query } = state;
    const wanted = { run: state.run.key, ...pick(query, ["group", "at"]) };
    const options = pick(query, [...EPISODE_FILTERS, "whole"]);
    load([wanted, options, refreshes], async (signal) => {
      if (!wanted.group) return clear();
      const take = (answer) => {
        const again = asked === JSON.stringify([wanted, options]);
        if (again && JSON.stringify(answer) === JSON.stringify(group)) return;
        asked = JSON.stringify([wanted, options]);
        [group, source, run, drawn] = [answer, wanted, state.run, null];
        if (again && body.scrollTop) inPlace(body, draw);
        else draw();
      };
      // A task's other attempts may lie anywhere in a large file, so they come second.
      if (state.run.job === "evaluate" && asked !== JSON.stringify([wanted, options]))
        take(await ask("group", { ...wanted, ...options, nearby: 1 }, signal));
      take(await ask("group", { ...wanted, ...options }, signal));
    });
    if (group && source.at === wanted.at) draw();
  }

  function draw() {
    const { query } = address();
    const hasTokens = group.episodes.some((episode) => episode.tokens);
    const [tokens, show] = [hasTokens && query.get("as") === "tokens", query.get("show") ?? ""];
    const chosen = group.episodes.find(
      (episode) => String(episode.number) === query.get("episode"),
    );
    const episodes = choose(group.episodes, show, chosen);
    head.hidden = false;
    shown.value = show;
    buttons[0].parentElement.hidden = !hasTokens;
    buttons.forEach((button, index) => (button.ariaPressed = String(Boolean(index) === tokens)));
    const layout = JSON.stringify([tokens, show, episodes.map((episode) => episode.number)]);
    if (layout !== drawn) {
      if (drawn === null) drawHead();
      [drawn, revealed] = [layout, null];
      drawBody(episodes, tokens, query);
    }
    const links = [...chips.children, ...body.querySelectorAll(".chip")];
    for (const element of [...links, ...body.querySelectorAll(".episode")]) {
      element.ariaCurrent = Number(element.dataset.episode) === chosen?.number ? "true" : null;
    }
    for (const own of links) own.href = link({ episode: own.dataset.episode });
    markPath(body, chosen?.number);
    if (chosen !== revealed) reveal((revealed = chosen), query.get("text"));
  }

  function drawHead() {
    const step = run.job === "train" && source.at.split("-")[0];
    fill(
      title,
      h("h2", {}, group.id),
      step &&
        h("a", { href: linkTo("time", { step }), title: "This step's timeline" }, `step ${step}`),
      h("span", { class: "faint" }, group.env),
      h(
        "a",
        { href: apiLink("raw", source), target: "_blank", title: "The group as it was recorded" },
        "JSON",
      ),
    );
    fill(chips, group.episodes.map(chip));
  }

  function drawBody(episodes, tokens, query) {
    const row = h(
      "div",
      {
        class: "episodes",
        tabindex: 0,
        role: "group",
        "aria-label": "Episodes",
        style: { "--count": episodes.length },
      },
      episodes.map((episode) => drawEpisode(episode, tokens)),
    );
    fill(
      body,
      group.note && h("p", { class: "note" }, group.note),
      group.lost.map(({ stage, cause, item }) =>
        h(
          "p",
          { class: "note" },
          h("span", { class: "fault" }, "lost"),
          ` An episode was lost at the ${stage} stage, and has no reward: `,
          h("span", { class: "cause" }, cause),
          item && h("span", { class: "item" }, "Its item: ", h("code", {}, item)),
        ),
      ),
      group.trees.length > 0 && branchTrees(group),
      tokens ? tokenLegend() : h("div", { class: "prompt" }, transcript(group.prompt)),
      episodes.length ? row : notice("No episode of this group matches."),
    );
    offerWhole(body, query);
    body.scrollTo(0, 0);
    highlight(body, query.get("text"));
  }

  function drawEpisode(episode, tokens) {
    const where = { ...source, episode: episode.number };
    return episodeCard(episode, {
      noun: run.job === "evaluate" ? "Attempt" : "Episode",
      href: episodeLink(run, { ...where, as: tokens ? "tokens" : null }),
      where,
      tokens: tokens && tokenView(where),
    });
  }

  function reveal(episode, text) {
    const column = body.querySelector(`.episode[data-episode="${episode?.number}"]`);
    revealColumn(body, column);
    if (revealHit(body, column, text)) return;
    // The hit may be in the shared prompt. With no episode chosen, any hit will do.
    revealHit(body, column ? body.querySelector(".prompt") : body, text);
  }

  function move(by) {
    if (!group) return;
    const { query } = address();
    const order = choose(group.episodes, query.get("show") === "one" ? "" : query.get("show"));
    const at = order.findIndex((episode) => String(episode.number) === query.get("episode"));
    amend({
      episode: order[at < 0 ? 0 : Math.max(0, Math.min(order.length - 1, at + by))]?.number,
    });
  }

  const toggle = (name, value) => () =>
    amend({ [name]: address().query.get(name) === value ? null : value });
  return {
    element: h("section", { class: "pane", "aria-label": "The open group" }, head, body),
    update,
    keys: {
      l: () => move(1),
      h: () => move(-1),
      t: toggle("as", "tokens"),
      f: toggle("show", "one"),
    },
  };
}

function choose(episodes, show, chosen) {
  const worth = (episode) => episode.advantage ?? episode.reward ?? -Number.MAX_VALUE;
  const ranked = episodes.toSorted((a, b) => worth(b) - worth(a));
  if (show === "best") return ranked;
  if (show === "ends") return [...new Set([ranked[0], ranked.at(-1)])];
  if (show === "matching") return episodes.filter((episode) => episode.matches);
  return show === "one" ? [chosen ?? episodes[0]] : episodes;
}
