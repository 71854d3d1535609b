// One evaluation task: its attempts side by side, or two steps side by side.

import { address, linkTo, pick } from "./address.js";
import { apiLink, ask, whenChanged } from "./api.js";
import { fill, h, notice, transcript } from "./dom.js";
import { episodeCard, offerWhole } from "./episode.js";
import { number } from "./format.js";
import { highlight, revealHit } from "./hits.js";
import { meanOf } from "./list.js";
import { inPlace } from "./scroll.js";

export function taskPane() {
  const [title, body] = [h("div", { class: "title" }), h("div", { class: "body" })];
  const load = whenChanged((error) => clear(notice(error.message)));
  let asked;

  function clear(...children) {
    asked = null;
    fill(title);
    fill(body, children);
  }

  function update({ query, run }, refreshes) {
    const source = { run: run.key, ...pick(query, ["step", "versus", "group"]) };
    const options = pick(query, ["whole", "text"]);
    load([source, options, refreshes], async (signal) => {
      if (!source.group) return clear();
      const task = await ask("task", { ...source, ...options }, signal);
      if (asked === JSON.stringify([source, options])) inPlace(body, () => draw(task, source));
      else draw(task, source);
      asked = JSON.stringify([source, options]);
    });
  }

  function draw({ name, prompt, answer, differs, steps }, source) {
    const { query } = address();
    const cards = ({ step, episodes }) =>
      episodes.map((episode) => {
        const where = { run: source.run, step, group: source.group, episode: episode.number };
        const href = linkTo("evals", { ...where, pin: null });
        const card = episodeCard(episode, { noun: "Attempt", href, where });
        const linked = steps.length === 1 && String(episode.number) === query.get("episode");
        card.ariaCurrent = linked ? "true" : null;
        return card;
      });
    const columns =
      steps.length > 1
        ? steps.map((own) =>
            h(
              "section",
              { class: "step", "aria-label": `Step ${own.step}` },
              h("header", {}, h("h3", {}, `Step ${own.step}`), score(own.episodes)),
              cards(own),
            ),
          )
        : cards(steps[0]);
    fill(
      title,
      h("h2", {}, name),
      steps.length === 1 && [h("span", {}, `step ${source.step}`), score(steps[0].episodes)],
      h(
        "a",
        { href: apiLink("samples", source), target: "_blank", title: "As it was recorded" },
        "JSON",
      ),
    );
    fill(
      body,
      differs &&
        h("p", { class: "note" }, "This is not the same task at both steps."),
      h(
        "div",
        { class: "prompt" },
        prompt && transcript(prompt),
        answer &&
          h(
            "section",
            { class: "message answer" },
            h("header", {}, "reference answer"),
            h("pre", {}, answer),
          ),
      ),
      h(
        "div",
        {
          class: "episodes",
          tabindex: 0,
          role: "group",
          "aria-label": "Episodes",
          style: { "--count": columns.length },
        },
        columns,
      ),
    );
    offerWhole(body, query);
    body.scrollTo(0, 0);
    body.querySelector("[aria-current] > header")?.scrollIntoView({ block: "nearest" });
    highlight(body, query.get("text"));
    revealHit(body, body, query.get("text"));
  }

  const attributes = { class: "pane", "aria-label": "The open task" };
  return { element: h("section", attributes, h("header", {}, title), body), update };
}

function score(episodes) {
  const rewards = episodes.map((episode) => episode.reward).filter((reward) => reward != null);
  const judged = episodes.filter((episode) => episode.passed != null);
  const lost = episodes.filter((episode) => episode.faults.includes("lost")).length;
  const facts = [
    judged.length && `${judged.filter((e) => e.passed).length} of ${judged.length} passed`,
    rewards.length && `mean reward ${number(meanOf(rewards))}`,
    lost && `${lost} lost`,
  ];
  const text = episodes.length ? facts.filter(Boolean).join(" · ") : "not evaluated";
  return h("span", { class: "faint" }, text);
}
