const COLOURS = ["blue", "amber", "green", "pink", "violet", "teal", "red", "faint"];

export const colour = (index) => `var(--${COLOURS[index % COLOURS.length]})`;
export const percent = (share) => `${Math.round(100 * share)}%`;
export const signed = (value) => (value > 0 ? "+" : "") + number(value);
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;

export function number(value, digits = 3) {
  if (value == null) return "–";
  if (value === "NaN") return value; // The server's word for what JSON cannot hold.
  const size = Math.abs(value);
  const text =
    size && (size < 1e-3 || size >= 1e9)
      ? Number(value.toPrecision(digits - 1)).toExponential()
      : size >= 10 ** digits
        ? Math.round(value).toLocaleString("en")
        : String(Number(Number(value).toPrecision(digits)));
  return text.replace(/^-/, "−");
}

export function duration(seconds) {
  if (seconds < 1) return `${Math.round(1000 * seconds)} ms`;
  if (seconds < 120) return `${number(seconds)} s`;
  return seconds < 7200 ? `${number(seconds / 60)} min` : `${number(seconds / 3600)} h`;
}

export function ago(time) {
  const seconds = Math.max(0, Date.now() / 1000 - time);
  const [size, unit] =
    [
      [86400, "d"],
      [3600, "h"],
      [60, "min"],
    ].find(([s]) => seconds >= s) ?? [];
  return size ? `${Math.floor(seconds / size)} ${unit} ago` : "just now";
}

export function progress(run) {
  if (run.step == null || run.job === "evaluate") return "";
  if (run.job === "process") return count(run.step, "group");
  return `step ${run.step}${run.steps == null ? "" : ` of ${run.steps}`}`;
}
