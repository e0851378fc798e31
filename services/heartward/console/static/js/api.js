// The REST API, which is the pages' only source of data.

export class Refusal extends Error {
  constructor(status, answer) {
    const problem = answer.problem ?? `the console answered ${status}`;
    super(answer.field ? `${answer.field}: ${problem}` : problem[0].toUpperCase() + problem.slice(1));
    Object.assign(this, { status, answer, problem, field: answer.field });
  }
}

/** Escapes what is put into a path: path`/api/users/${name}`. */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

export function withQuery(url, query = {}) {
  const pairs = Object.entries(query).flatMap(([name, value]) => [value].flat().map((one) => [name, one]));
  const text = String(new URLSearchParams(pairs.filter(([, value]) => value != null)));
  return text ? `${url}?${text}` : url;
}

export async function request(url, options) {
  let response;
  try {
    response = await fetch(url, options);
  } catch {
    throw new Refusal(0, { problem: "the console cannot be reached" });
  }
  if (response.ok) return response;
  if (response.status === 401 && url.startsWith("/api/")) dispatchEvent(new Event("logged-out"));
  throw new Refusal(response.status, await response.json().catch(() => ({})));
}

async function send(method, url, body, signal) {
  const json = body !== undefined && !(body instanceof Blob);
  const headers = json ? { "Content-Type": "application/json" } : {};
  const response = await request(url, { method, signal, headers, body: json ? JSON.stringify(body) : body });
  return response.status === 204 ? null : response.json();
}

export const get = (url, query, timeoutS = 20) => send("GET", withQuery(url, query), undefined, AbortSignal.timeout(timeoutS * 1000));
export const post = (url, body) => send("POST", url, body);
export const put = (url, body) => send("PUT", url, body);
export const remove = (url) => send("DELETE", url);

/** Runs `work` now and then again and again until the page is left. Returns it, to call after a change. */
export async function keepFresh(seconds, signal, work) {
  await work();
  (async () => {
    while (true) {
      await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
      if (signal.aborted) return;
      // The alarm feed reports a lost connection, for all pages.
      if (!document.hidden) await work().catch((error) => { if (!(error instanceof Refusal)) reportError(error); });
    }
  })();
  return work;
}
