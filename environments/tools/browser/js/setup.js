// Runs in every document before its own scripts.
(() => {
  // WebRTC sends UDP around the proxy, and a browser that we attach to may lack the flag against it.
  delete globalThis.RTCPeerConnection;
  delete globalThis.webkitRTCPeerConnection;

  // The console stays in the page, bounded, so that a flood costs no other episode anything.
  const MAX_ENTRIES = 100;
  const MAX_CHARS = 400;
  const log = { messages: [], errors: [] };
  Object.defineProperty(globalThis, Symbol.for("rollout.console"), { value: log });

  const show = (value) => {
    try {
      const plain = typeof value !== "object" || value instanceof Error;
      return (plain ? String(value) : JSON.stringify(value)).slice(0, MAX_CHARS);
    } catch {
      return "[object]";
    }
  };
  const keep = (list, entry) => list.push(entry) > MAX_ENTRIES && list.shift();
  const note = (type, values) =>
    keep(log.messages, { type, text: values.map(show).join(" ").slice(0, MAX_CHARS) });

  for (const type of ["log", "info", "warn", "error", "debug", "trace", "dir", "table"]) {
    console[type] = (...values) => void note(type === "warn" ? "warning" : type, values);
  }
  for (const name of ["error", "unhandledrejection"]) {
    addEventListener(name, (event) => {
      keep(log.errors, { message: show(event.error ?? event.reason ?? event.message) });
      event.preventDefault();
    });
  }

  // No tool answers dialogs, so each is accepted at once and noted.
  globalThis.alert = (text) => void note("alert", [text]);
  globalThis.confirm = (text) => (note("confirm", [text]), true);
  globalThis.prompt = (text, suggestion = "") => (note("prompt", [text]), suggestion);
})();
