// Calls the admin API. The token stays in this tab, and goes when the tab does.

const TOKEN = "tillwire.token";
const PATIENCE_MS = 30_000;

export class Refused extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail.charAt(0).toUpperCase() + detail.slice(1));
    this.status = status;
  }
}

/** @type {() => boolean} */
export const hasToken = () => sessionStorage.getItem(TOKEN) !== null;

/** @type {(token: string | null) => void} */
export const setToken = (token) => (token === null ? sessionStorage.removeItem(TOKEN) : sessionStorage.setItem(TOKEN, token));

/** @type {(method: string, path: string, body?: unknown) => Promise<string>} */
export const request = async (method, path, body) => {
  const token = sessionStorage.getItem(TOKEN) ?? "";
  if (!/^[!-~]+$/.test(token)) throw new Refused(401, "This is no token");
  const options = { method, headers: { authorization: `Bearer ${token}` }, body: JSON.stringify(body) };
  const response = await fetch(path, { ...options, signal: AbortSignal.timeout(PATIENCE_MS) }).catch(() => {
    throw new Error("The broker does not answer");
  });
  const text = await response.text();
  if (response.ok) return text;
  const isProblem = response.headers.get("content-type") === "application/problem+json";
  throw new Refused(response.status, isProblem ? JSON.parse(text).detail : `The answer has the status ${response.status}`);
};

/** @type {(method: string, path: string, body?: unknown) => Promise<any>} */
export const admin = async (method, path, body) => JSON.parse((await request(method, `/admin/v1${path}`, body)) || "null");

/**
 * For an answer with bodies. An amount such as 15000.50 keeps its digits, where the browser can do that.
 * @type {(path: string) => Promise<any>}
 */
export const adminWithBodies = async (path) => {
  const { rawJSON } = /** @type {{ rawJSON?: (text: string) => unknown }} */ (/** @type {unknown} */ (JSON));
  /** @type {(key: string, value: unknown, context?: { source?: string }) => unknown} */
  const keep = (_, value, { source } = {}) =>
    typeof value === "number" && rawJSON && source && source !== String(value) ? rawJSON(source) : value;
  return JSON.parse(await request("GET", `/admin/v1${path}`), keep);
};

/** @type {(tenant: string, ...segments: string[]) => string} */
export const tenantPath = (tenant, ...segments) => {
  if (!tenant) throw new Error("There is no tenant yet");
  return `/tenants/${[tenant, ...segments].map(encodeURIComponent).join("/")}`;
};

/** @type {(path: string, query: Record<string, string>) => string} */
export const withQuery = (path, query) => `${path}?${new URLSearchParams(Object.entries(query).filter(([, value]) => value))}`;
