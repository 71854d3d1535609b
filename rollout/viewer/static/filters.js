// The controls that narrow a list, kept in step with the address.

import { amend } from "./address.js";
import { h, select } from "./dom.js";

const ERRORS = {
  "": "With or without errors",
  any: "Any error",
  none: "No error",
  "tool error": "Tool error",
  "malformed call": "Malformed call",
  truncated: "Truncated",
  lost: "Lost",
};
const TYPING_MS = 200;

/** `more({ input, apply })` gives a view's own controls, by their names in the address. */
export function filterControls(more) {
  let timer = null;
  const apply = () => {
    clearTimeout(timer);
    timer = null;
    const values = Object.entries(controls).map(([name, c]) => [
      name,
      c.type === "checkbox" ? (c.checked ? 1 : null) : c.value,
    ]);
    amend({ ...Object.fromEntries(values), group: null, at: null, episode: null });
  };
  const oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(apply, TYPING_MS);
  };
  const input = (type, label, placeholder, more) =>
    h("input", { type, "aria-label": label, placeholder, oninput, ...more });
  const controls = {
    text: input("search", "Text", "Search the transcripts", { "data-search": "", class: "grow" }),
    task: input("search", "Task", "Task, env or id"),
    min: input("number", "Lowest reward", "min", { step: "any" }),
    max: input("number", "Highest reward", "max", { step: "any" }),
    error: select("Error", ERRORS, apply),
    mixed: h("input", { type: "checkbox", onchange: apply }),
    ...more({ input, apply }),
  };
  const names = Object.keys(controls);
  const clear = h(
    "button",
    { onclick: () => amend(Object.fromEntries(names.map((name) => [name, null]))) },
    "Clear",
  );
  return {
    controls,
    names,
    clear,
    reward: h("span", { class: "pair" }, "Reward", controls.min, controls.max),
    mixed: h("label", { title: "Only where rewards differ" }, controls.mixed, "Mixed rewards"),
    update(query) {
      clear.disabled = !names.some((name) => query.has(name));
      if (timer !== null) return;
      for (const [name, control] of Object.entries(controls)) {
        if (control.type === "checkbox") control.checked = query.has(name);
        else if (control.value !== (query.get(name) ?? "")) control.value = query.get(name) ?? "";
      }
    },
  };
}
