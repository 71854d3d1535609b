// The metrics of the overlaid runs: the ones to watch first, then all the others by section.

import { address, amend, go, link, linkTo, pick } from "./address.js";
import { ask, whenChanged } from "./api.js";
import { extent } from "./axes.js";
import { chart, valueOf } from "./chart.js";
import { compare, configTable } from "./config.js";
import { fill, h, notice, table } from "./dom.js";
import { colour, count } from "./format.js";
import { runKey, stateBadge } from "./runs.js";

const DEFAULT_SMOOTHING = 0.6;
// In a chart of several metrics, a pattern's group names each line.
const featuredCharts = (scored, hasSft) => ({
  Reward: /^reward\/mean$/,
  // In RL the loss says little, so it stays in its section.
  ...(hasSft && { "Training loss": /^train\/loss$/ }),
  "Held-out loss": /^eval\/loss$/,
  [scored("success")]: /^eval\/success$/,
  [scored("reward")]: /^eval\/reward_mean$/,
  "Success, by evaluation set": /^eval\/(?!reward\/|info\/)([^/]+)\/success$/,
  "Reward, by part": /^reward\/(?!mean$)(.+)$/,
  [`${scored("reward")}, by part`]: /^eval\/reward\/(.+)$/,
  "Tokens in an episode": /^episodes\/tokens_mean$/,
  "Turns in an episode": /^episodes\/turns_mean$/,
  Entropy: /^(policy|train)\/entropy$/,
  "Logprob gap": /^logprob\/mismatch_mean$/,
  Staleness: /^staleness\/max$/,
  "Lost episodes, by cause": /^episodes\/lost(?:_(.+))?$/,
});

export function curvesView(root) {
  const search = h("input", {
    type: "search",
    placeholder: "Find a metric",
    "aria-label": "Find a metric",
    "data-search": "",
    oninput: () => amend({ find: search.value }),
  });
  const smoothing = h("input", {
    type: "range",
    min: 0,
    max: 0.98,
    step: 0.02,
    oninput: () => amend({ smooth: smoothing.value }),
  });
  const zoom = h("button", { onclick: () => amend({ first: null, last: null }) });
  const legend = h("span", { class: "legend" });
  const [about, alarms, body] = [h("div"), h("div"), h("div")];
  fill(
    root,
    h("div", { class: "toolbar" }, search, h("label", {}, "Smoothing", smoothing), zoom, legend),
    about,
    alarms,
    body,
  );

  const fail = (error) => {
    layout = null;
    fill(body, notice(error.message));
  };
  const [loadCurves, loadAbout] = [whenChanged(fail), whenChanged(fail)];
  const charts = new Map();
  const opened = new Set(address().query.get("open")?.split(","));
  let state, loaded, layout, drawn, alarmed;

  function update(newState) {
    const { query, overlaid } = (state = newState);
    const range = pick(query, ["first", "last"]);
    search.value = query.get("find") ?? "";
    smoothing.value = query.get("smooth") ?? DEFAULT_SMOOTHING;
    fill(zoom, `Steps ${range.first} to ${range.last} ✕`).hidden = !range.last;
    fill(legend, overlaid.length > 1 && overlaid.map((run) => [runKey(run), stateBadge(run)]));
    const broken = overlaid.filter((run) => run.not_finite.length);
    const alarm = JSON.stringify(broken.map((run) => [run.key, run.step, run.not_finite]));
    if (alarm !== alarmed) fill(alarms, broken.map(notFinite));
    alarmed = alarm;
    loadCurves([overlaid.map((run) => [run.key, run.version]), range], async (signal) => {
      const curves = await Promise.all(
        overlaid.map((run) => ask("curves", { run: run.key, ...range }, signal)),
      );
      loaded = overlaid.map((run, index) => ({
        run,
        curves: new Map(Object.entries(curves[index])),
      }));
      draw();
    });
    loadAbout(
      overlaid.map((run) => [run.key, run.config_version, run.state, run.reason]),
      async (signal) => {
        fill(
          about,
          aboutRuns(
            overlaid,
            await Promise.all(overlaid.map((run) => ask("run", { run: run.key }, signal))),
          ),
        );
      },
    );
    if (loaded && drawn !== search.value + smoothing.value) draw();
  }

  function draw() {
    drawn = search.value + smoothing.value;
    const keys = [...new Set(loaded.flatMap(({ curves }) => [...curves.keys()]))].sort();
    const steps = extent(
      loaded.flatMap(({ curves }) => [...curves.values()].flatMap((p) => [p[0][0], p.at(-1)[0]])),
    );
    const hasSft = loaded.some(({ run }) => run.job === "sft");
    const patterns = featuredCharts(scoreTitles(loaded), hasSft);
    const sections = arrange(keys, search.value.toLowerCase(), patterns);
    if (!sections.size || steps[0] === steps[1]) {
      layout = null;
      return fill(body, sections.size ? valuesTable(keys) : notice(whyEmpty(keys)));
    }
    if (layout !== JSON.stringify([...sections])) {
      layout = JSON.stringify([...sections]);
      fill(
        body,
        [...sections].map(([name, panels]) => section(name, panels)),
      );
    }
    for (const panel of ["", ...opened].flatMap((name) => sections.get(name) ?? [])) {
      const lines = linesOf(panel);
      const several = lines.some((line) => line.part) && loaded.length === 1;
      const legend = several ? lines.map((line) => [line.label, line.colour]) : [];
      chartFor(panel).draw(lines, { steps, legend, smoothing: Number(smoothing.value) });
    }
  }

  function section(name, panels) {
    const grid = h(
      "div",
      { class: "charts" },
      panels.map((panel) => chartFor(panel).element),
    );
    if (!name) return grid;
    const ontoggle = (event) => {
      if (!root.isConnected || opened.has(name) === event.target.open) return;
      opened[event.target.open ? "add" : "delete"](name);
      amend({ open: [...opened].join(",") });
      draw();
    };
    const summary = h(
      "summary",
      {},
      h("b", {}, name),
      h("span", { class: "faint" }, count(panels.length, "metric")),
    );
    return h("details", { class: "section", open: opened.has(name), ontoggle }, summary, grid);
  }

  function chartFor({ title, keys }) {
    const onZoom = (first, last) => go(link({ first: Math.max(0, first), last }));
    const onOpen = (step, line) => line.run.job !== "sft" && go(episodesAt(step, line));
    if (!charts.has(title))
      charts.set(title, chart({ title, hint: keys.join(", "), onZoom, onOpen }));
    return charts.get(title);
  }

  function linesOf({ keys, pattern }) {
    const alone = loaded.length === 1;
    return loaded.flatMap(({ run, curves }) =>
      keys
        .filter((key) => curves.has(key))
        .map((key) => {
          const index = keys.indexOf(key);
          const part = pattern?.exec(key)[1] ?? (keys.length > 1 ? "all" : "");
          const [low, high] = [`${key}_low`, `${key}_high`].map((edge) =>
            curves.get(edge)?.filter(([, value]) => value != null),
          );
          return {
            run,
            key,
            part,
            label: alone ? part || key : `${run.name} ${part}`,
            colour: alone && part ? colour(index) : run.colour,
            dash: alone ? 0 : index,
            points: curves.get(key),
            newest: Math.max(...[...curves.values()].map((own) => own.at(-1)[0])),
            band: low && high ? [...low, ...high.toReversed()] : [],
          };
        }),
    );
  }

  /** An evaluation has one value of each metric, which reads better as a table. */
  function valuesTable(keys) {
    const rows = keys
      .filter((key) => key.toLowerCase().includes(search.value.toLowerCase()))
      .map((key) => [
        h("code", {}, key),
        ...loaded.map(({ curves }) => (curves.has(key) ? valueOf(curves.get(key)[0], 4) : "–")),
      ]);
    return table(["Metric", ...loaded.map(({ run }) => runKey(run))], rows);
  }

  function whyEmpty(keys) {
    if (keys.length) return "No metric matches.";
    if (state.query.has("last")) return "There are no metrics in these steps.";
    return state.run.job === "evaluate"
      ? "An evaluation writes its metrics at its end. Its episodes so far are under Groups."
      : "There are no metrics yet. They appear here as the run writes them.";
  }

  return { update };
}

/** A score is called held-out only if no run says that it is of tasks that are trained on. */
function scoreTitles(loaded) {
  const flags = ({ curves }) =>
    [...curves].flatMap(([key, points]) => (key.endsWith("eval/on_training_tasks") ? points : []));
  if (!loaded.flatMap(flags).some(([, flag]) => flag)) return (what) => `Held-out ${what}`;
  const scored = loaded.filter(({ curves }) => curves.has("eval/success")).map(flags);
  const all = scored.every((own) => own.length && own.every(([, flag]) => flag));
  return (what) => `Evaluation ${what} (${all ? "" : "partly "}on training tasks)`;
}

/** The link to the episodes behind a point of a line. */
function episodesAt(step, { run, key }) {
  if (run.job !== "train") return linkTo("groups", { run: run.key });
  const evaluated = key.match(/^(?:(.+?)\/)??eval\/(?:(?!reward\/|info\/)([^/]+)\/)?/);
  if (!evaluated) return linkTo("groups", { run: run.key, first: step || 1, last: step || 1 });
  return linkTo("evals", { run: run.key, step, env: evaluated[1], set: evaluated[2] });
}

/** Panels by section. The section "" is always open, and takes all that a search finds. */
function arrange(keys, find, patterns) {
  const featured = Object.entries(patterns)
    .map(([title, pattern]) => ({
      title,
      pattern,
      keys: keys.filter((key) => pattern.test(key)),
      section: "",
    }))
    .filter((panel) => panel.keys.length);
  const others = keys
    .filter((key) => !featured.some((panel) => panel.keys.includes(key)))
    .map((key) => ({
      title: key,
      keys: [key],
      section: find ? "" : key.includes("/") ? key.split("/")[0] : "other",
    }));
  const found = [...featured, ...others].filter((panel) =>
    `${panel.title} ${panel.keys}`.toLowerCase().includes(find),
  );
  return Map.groupBy(found, (panel) => panel.section);
}

function notFinite({ name, not_finite: keys }) {
  const links = keys.map((key, index) => [
    index > 0 && ", ",
    h("button", { class: "plain", onclick: () => amend({ find: key }) }, key),
  ]);
  const words = `NaN or infinite in the newest metrics of ${name}: `;
  return h("p", { class: "card failure alarm" }, words, links);
}

function howItEnded({ name, state, reason }, error) {
  if (state !== "failed")
    return reason && h("p", { class: "card ending" }, h("b", {}, `${name} is ${state}. `), reason);
  const cause = reason?.split("\n")[0] ?? error?.trim().split("\n").at(-1);
  return h(
    "details",
    { class: "card failure" },
    h("summary", {}, `${name} was stopped by an error: ${cause}`),
    h("pre", {}, error ?? reason),
  );
}

function aboutRuns(runs, about) {
  const differences = compare(about.map(({ config }) => config)).filter((row) => row.differs);
  const title = `The configs differ in ${count(differences.length, "key")}`;
  return [
    about.map(({ error }, index) => howItEnded(runs[index], error)),
    runs.length > 1 &&
      (differences.length
        ? h(
            "details",
            { class: "section differences", open: differences.length <= 6 },
            h("summary", {}, h("b", {}, title)),
            configTable(runs, differences),
          )
        : h("p", { class: "faint" }, "The configs are the same.")),
  ];
}
