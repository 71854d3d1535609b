// Gives "<type> <JSON>" or "thrown <message>", or null if that is longer than the limit.
async (source, limit) => {
  const run = () => {
    try {
      return (0, eval)(source);
    } catch (error) {
      if (!(error instanceof SyntaxError && /\bawait\b/.test(source))) throw error;
      return (0, eval)(`(async () => (${source}\n))()`);
    }
  };
  let answer;
  try {
    const value = await run();
    const type = value === null ? "null" : Array.isArray(value) ? "array" : typeof value;
    let plain = value;
    if (value instanceof Node) plain = value.outerHTML ?? value.textContent;
    if (value instanceof Error || ["bigint", "function", "symbol"].includes(type)) {
      plain = String(value);
    }
    answer = `${type} ${JSON.stringify(plain) ?? "null"}`;
  } catch (error) {
    try {
      answer = `thrown ${error}`;
    } catch {
      answer = "thrown The script threw a value that has no text.";
    }
  }
  // Whatever a page has done to its built-in functions, it cannot change a string's length.
  return answer.length <= limit ? answer : null;
}
