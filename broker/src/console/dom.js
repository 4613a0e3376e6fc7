// Builds elements. A string always becomes a text node, so no user's text can become markup.

/** @typedef {Node | string | null | undefined | false} Child */
/** @typedef {Record<string, string | boolean | undefined | ((event: Event) => unknown)>} Attributes */

/**
 * A page that is open. `refresh` is called at once, and then again and again.
 * @typedef {{ nodes: Child[], refresh: () => Promise<void>, needsNoMajority?: boolean }} View
 */

/**
 * What a page is opened with. `act` makes a change, says how that went, and refreshes the page.
 * @typedef {{ tenant: string, query: URLSearchParams, act: (change: () => Promise<string | undefined>) => Promise<void> }} Visit
 */

/** @type {Record<string, string>} */
const TONES = {
  acked: "accent", approved: "accent", answered: "accent", online: "accent", Success: "accent", written: "accent", reachable: "accent",
  queued: "blue", published: "blue", requeued: "blue", service: "blue",
  sent: "violet", fanned_out: "violet", device: "violet",
  pending: "amber", Pending: "amber", returned: "amber", withheld: "amber", catching_up: "amber", leaving: "amber",
  dead: "red", denied: "red", expired: "red", rejected: "red", timed_out: "red", redelivery_limit: "red",
  unreachable: "red", no_leader: "red",
};

/**
 * @template {Element} E
 * @param {E} node
 * @param {Attributes} attributes A function is a listener for the event of that name.
 * @param {Child[]} children
 * @returns {E}
 */
function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value !== undefined && value !== false) node.setAttribute(name, value === true ? "" : value);
  }
  setChildren(node, children);
  return node;
}

/** @type {(node: Element, children: Child[]) => void} */
export const setChildren = (node, children) => node.replaceChildren(...children.flatMap((child) => (child ? [child] : [])));

/** @type {<Tag extends keyof HTMLElementTagNameMap>(tag: Tag, attributes?: Attributes, ...children: Child[]) => HTMLElementTagNameMap[Tag]} */
export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

/** @type {(tag: string, attributes: Attributes, ...children: Child[]) => SVGElement} */
export const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/** @type {(title: string, tools: Child[], ...children: Child[]) => HTMLElement} */
export const card = (title, tools, ...children) =>
  html("section", { class: "card", "aria-label": title }, html("div", { class: "row" }, html("h2", {}, title), ...tools), ...children);

/** @type {(word: string) => HTMLElement} */
export const badge = (word) => html("span", { class: `badge ${TONES[word] ?? ""}` }, word.replaceAll("_", " "));

/** @type {(text: string) => HTMLElement} */
export const code = (text) => html("code", {}, text);

/** @type {(text: string, click: () => unknown, kind?: string) => HTMLButtonElement} */
export const button = (text, click, kind) => html("button", { type: "button", class: kind, click }, text);

/** @type {(...buttons: Child[]) => HTMLElement} */
export const row = (...buttons) => html("div", { class: "row" }, ...buttons);

/** @type {(page: string, query?: Record<string, string>) => string} */
export const address = (page, query = {}) => `#${page}?${new URLSearchParams(query)}`.replace(/\?$/, "");

/** @type {(id: string) => HTMLElement} */
export const messageLink = (id) => html("a", { href: address("message", { id }) }, code(id));

/** @type {(choices: [value: string, text: string][], change?: () => unknown) => HTMLSelectElement} */
export const select = (choices, change) =>
  html("select", { change }, ...choices.map(([value, text]) => html("option", { value }, text)));

/** @type {(text: string, control: HTMLElement) => HTMLElement} */
export const labelled = (text, control) => {
  control.setAttribute("aria-label", text);
  return html("label", {}, text, control);
};
