// Signing in, the frame around the pages, and keeping the open page fresh.

import { Refused, admin, hasToken, setToken, tenantPath, withQuery } from "./api.js";
import { address, button, code, html, labelled, select, setChildren } from "./dom.js";
import { whole } from "./format.js";
import { takeSample } from "./meter.js";
import { cashless } from "./pages/cashless.js";
import { cluster } from "./pages/cluster.js";
import { connections } from "./pages/connections.js";
import { devices } from "./pages/devices.js";
import { message } from "./pages/message.js";
import { overview } from "./pages/overview.js";
import { deadLetters, queue, queues } from "./pages/queues.js";
import { tail } from "./pages/tail.js";
import { tenants } from "./pages/tenants.js";

/** @import { View, Visit } from "./dom.js" */
/** @typedef {[name: string, title: string, open: (visit: Visit) => View]} Page */

const REFRESH_MS = 1000;
const TOAST_MS = 5000;
const [TENANT, THEME] = ["tillwire.tenant", "tillwire.theme"];

/** @type {Page} */
const HOME = ["overview", "Overview", overview];
/** @type {Page[]} */
const MENU = [
  HOME,
  ["tenants", "Tenants and keys", tenants],
  ["connections", "Connections", connections],
  ["queues", "Queues", queues],
  ["dead", "Dead letters", deadLetters],
  ["devices", "Devices", devices],
  ["cashless", "Cashless", cashless],
  ["tail", "Live tail", tail],
  ["cluster", "Cluster", cluster],
];
/** @type {Page[]} */
const PAGES = [...MENU, ["queue", "Queue", queue], ["message", "Message", message]];
const OF_A_TENANT = ["queues", "queue", "dead", "devices", "cashless"];

const brand = () => html("div", { class: "brand" }, html("img", { src: "/console/icon.svg", alt: "", width: "26" }), "Tillwire");
const pending = html("span", { class: "badge amber", title: "Devices that wait for approval", hidden: true });
const links = MENU.map(([name, title], index) =>
  html("a", { href: address(name) }, title, name === "devices" && pending, html("kbd", { "aria-hidden": "true" }, `${index + 1}`)),
);
const tenantChoice = select([], () => {
  sessionStorage.setItem(TENANT, tenantChoice.value);
  openPage(false);
});
const themeChoice = select([["auto", "Auto"], ["light", "Light"], ["dark", "Dark"]], () => {
  localStorage.setItem(THEME, (document.documentElement.dataset.theme = themeChoice.value));
});
const search = html("input", { type: "search", placeholder: "Message id  ( / )", "aria-label": "Message id", size: "22", required: true });
const heading = html("h1", { tabindex: "-1" });
const alert = html("p", { class: "alert", role: "alert", hidden: true });
const content = html("div");
const toast = html("div", { class: "toast", role: "status" });
const frame = html(
  "div",
  { class: "frame" },
  html("nav", {}, button("Skip to the page", () => heading.focus(), "skip"), brand(), ...links),
  html(
    "header",
    { class: "row" },
    labelled("Tenant", tenantChoice),
    html("form", { class: "grow", role: "search", submit: findMessage }, search),
    labelled("Theme", themeChoice),
    button("Sign out", () => signOut("")),
  ),
  html("main", {}, heading, alert, content),
  toast,
);

/** @type {View | undefined} */
let view;
let toastTimer = 0;

/** @param {Event} event */
function findMessage(event) {
  event.preventDefault();
  location.hash = address("message", { id: search.value.trim() });
  search.value = "";
}

/** @param {string} reason */
function signOut(reason) {
  setToken(null);
  view = undefined;
  setChildren(content, []);
  const token = html("input", { type: "password", required: true, autocomplete: "current-password" });
  /** @param {Event} event */
  const submit = (event) => {
    event.preventDefault();
    setToken(token.value.trim());
    enter();
  };
  const hint = html("p", { class: "faint" }, "It is in the data directory, as ", code("keys/admin.token"), ", or in ", code("TILLWIRE_ADMIN_TOKEN"), ".");
  const refusal = reason && html("p", { class: "alert", role: "alert" }, reason);
  const enterButton = html("button", { class: "primary" }, "Sign in");
  const form = html("form", { class: "card sign-in", submit }, html("h1", {}, brand()), refusal, labelled("Admin token", token), hint, enterButton);
  setChildren(document.body, [html("main", {}, form)]);
  token.focus();
}

/** @type {(error: unknown) => string} */
const explain = (error) => {
  if (error instanceof Refused && error.status === 401) return "The broker does not take this token.";
  return `${error instanceof Error ? error.message : error}.`;
};

async function enter() {
  try {
    await Promise.all([listTenants(), takeSample()]);
  } catch (error) {
    if (!(error instanceof Refused && error.status === 503)) return signOut(explain(error));
    // A node without a majority can still show why.
    history.replaceState(null, "", address("cluster"));
  }
  setChildren(document.body, [frame]);
  openPage(true);
}

/** Says whether the chosen tenant is another now. */
async function listTenants() {
  /** @type {string[]} */
  const names = [];
  for (let cursor = ""; cursor !== null; ) {
    const page = await admin("GET", withQuery("/tenants", { limit: "1000", cursor }));
    names.push(...page.items.map((/** @type {{ name: string }} */ { name }) => name));
    cursor = page.nextCursor;
  }
  const before = tenantChoice.value;
  if (names.join() !== [...tenantChoice.options].map(({ value }) => value).join()) {
    setChildren(tenantChoice, names.map((name) => html("option", { value: name }, name)));
    tenantChoice.value = [sessionStorage.getItem(TENANT) ?? before, "default", ...names].find((name) => names.includes(name)) ?? "";
  }
  return tenantChoice.value !== before;
}

async function countPending() {
  const tenant = tenantChoice.value;
  const page = tenant ? await admin("GET", `${tenantPath(tenant, "devices")}?status=pending&limit=99`) : { items: [] };
  [pending.textContent, pending.hidden] = [whole(page.items.length) + (page.nextCursor ? "+" : ""), page.items.length === 0];
}

/**
 * @param {boolean} takesFocus
 * @returns {void}
 */
function openPage(takesFocus) {
  const [wanted, rest] = location.hash.slice(1).split("?");
  const [[name, title, open], query] = [PAGES.find(([known]) => known === wanted) ?? HOME, new URLSearchParams(rest)];
  // A link may choose the tenant, once.
  const linked = query.get("tenant");
  if (linked !== null) {
    query.delete("tenant");
    // If that tenant is gone, the link must not show another's queue of the same name.
    const isKnown = [...tenantChoice.options].some(({ value }) => value === linked);
    if (isKnown) sessionStorage.setItem(TENANT, (tenantChoice.value = linked));
    history.replaceState(null, "", isKnown ? address(name, Object.fromEntries(query)) : address("tenants"));
    return openPage(takesFocus);
  }
  links.forEach((link) => (link.ariaCurrent = link.hash === address(name === "queue" ? "queues" : name) ? "page" : null));
  [document.title, heading.textContent, alert.hidden] = [`${title} · Tillwire`, title, true];
  const lacksTenant = !tenantChoice.value && OF_A_TENANT.includes(name);
  const hint = html("p", {}, "There is no tenant yet. ", html("a", { href: address("tenants") }, "Create one"), ".");
  view = lacksTenant ? { nodes: [hint], refresh: async () => {} } : open({ tenant: tenantChoice.value, query, act });
  setChildren(content, view.nodes);
  if (takesFocus || document.activeElement === document.body) heading.focus();
  refresh();
}

/** @type {Visit["act"]} */
async function act(change) {
  const outcome = await change().catch(explain);
  if (outcome) {
    toast.textContent = outcome;
    clearTimeout(toastTimer);
    toastTimer = setTimeout(() => (toast.textContent = ""), TOAST_MS);
  }
  await refresh();
}

/** @param {Promise<void>} [first] */
async function refresh(first) {
  const current = view;
  try {
    await Promise.all([first, current?.needsNoMajority && current.refresh()]);
    if (await listTenants()) return openPage(false);
    await Promise.all([current?.needsNoMajority || current?.refresh(), countPending()]);
    if (current === view) alert.hidden = true;
  } catch (error) {
    if (current !== view) return;
    if (error instanceof Refused && error.status === 401) return signOut(explain(error));
    if (alert.textContent !== explain(error)) alert.textContent = explain(error);
    alert.hidden = false;
  }
}

async function keepFresh() {
  if (view && !document.hidden) await refresh(takeSample());
  setTimeout(keepFresh, REFRESH_MS);
}

/** @param {KeyboardEvent} event */
function handleKey(event) {
  const isTyping = event.target instanceof Element && event.target.closest("input, dialog");
  if (!view || isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
  if (!/^[/\d]$/.test(event.key)) return;
  event.preventDefault();
  if (event.key === "/") search.focus();
  else links[Number(event.key) - 1]?.click();
}

/** A link may carry the token after its `#`, which no request has. It leaves the address at once. */
function follow() {
  const token = /^#token=(.+)$/.exec(location.hash)?.[1];
  if (token) {
    setToken(token);
    history.replaceState(null, "", location.pathname);
  }
  if (view && !token) openPage(true);
  else if (hasToken()) enter();
  else signOut("");
}

themeChoice.value = document.documentElement.dataset.theme = localStorage.getItem(THEME) ?? "auto";
addEventListener("hashchange", follow);
addEventListener("keydown", handleKey);
follow();
setTimeout(keepFresh, REFRESH_MS);
