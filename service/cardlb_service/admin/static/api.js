// Calls the admin API, and keeps the token for it.

const TOKEN_KEY = "cardlb-admin-token";
let token = "";

export class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export const hasToken = () => token !== "";

export function setToken(text) {
  token = text.replace(/\p{Cc}/gu, "").trim();
  try {
    sessionStorage.setItem(TOKEN_KEY, token);
  } catch {
    // Where storage is blocked, the token lasts until the page is loaded again.
  }
}

export function findToken() {
  const given = location.hash.match(/^#token=(.*)/)?.[1];
  if (given !== undefined) history.replaceState(null, "", location.pathname + location.search);
  try {
    setToken(given === undefined ? (sessionStorage.getItem(TOKEN_KEY) ?? "") : decodeURIComponent(given));
  } catch {
    setToken(given ?? token); // a % that is no escape, or blocked storage
  }
}

// Throws a Refusal if the proxy said no, and another error if it did not answer.
export async function call(method, path, { body, patienceSeconds = 5 } = {}) {
  const headers = body ? { "Content-Type": "application/json" } : {};
  // A header is bytes, and the proxy compares them with the token's UTF-8.
  if (token) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
  const signal = AbortSignal.timeout(patienceSeconds * 1000);
  const reply = await fetch(`v1/${path}`, { method, headers, signal, body: body && JSON.stringify(body) });
  if (reply.ok) return reply.json();
  const problem = await reply.json().catch(() => null);
  throw new Refusal(reply.status, problem?.detail ?? `status ${reply.status}`);
}

export const explain = (error) => (error instanceof Refusal ? error.message : "the proxy did not answer");
