export const apiLink = (name, values = {}) => `api/${name}?${new URLSearchParams(values)}`;

export async function ask(name, values, signal) {
  const response = await fetch(apiLink(name, values), { signal });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

/**
 * Gives a function that runs `work(signal)` whenever its key differs from the last one.
 * Older work is called off, so a slow answer never overwrites a newer one.
 */
export function whenChanged(onError) {
  let last, controller;
  return async (key, work) => {
    if (JSON.stringify(key) === last) return;
    last = JSON.stringify(key);
    controller?.abort();
    const { signal } = (controller = new AbortController());
    try {
      await work(signal);
    } catch (error) {
      if (signal.aborted) return;
      if (error instanceof TypeError) last = null; // The server is away, so try again later.
      onError(error);
    }
  };
}
