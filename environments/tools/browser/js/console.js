(clear) => {
  const log = globalThis[Symbol.for("rollout.console")] ?? { messages: [], errors: [] };
  const taken = (list) => (clear ? list.splice(0) : list);
  return [taken(log.messages), taken(log.errors)];
}
