// One message: what it says, and all that has happened to it.

import { adminWithBodies } from "../api.js";
import { address, badge, card, code, html, setChildren } from "../dom.js";
import { bodyText, span, whole } from "../format.js";

/** @import { Child, View, Visit } from "../dom.js" */
/** @typedef {{ event: string, at: string } & Partial<Record<"client" | "protocol" | "remote" | "reason", string>>} Step */
/** @typedef {Record<"id" | "tenant" | "to" | "source" | "state", string> & { attempts: number, expiresAt?: string, history: Step[], body?: unknown, encoding?: string }} Story */

const MAX_STEPS = 500;
const MAX_CHARACTERS = 100_000;
/** A story is read from the disk with its body, so a large one is asked for less often. */
const CHARACTERS_PER_MS = 100;

/** @type {(time: string) => number} */
const seconds = (time) => Date.parse(`${time.slice(0, 19)}Z`) / 1000 + Number(time.slice(19, -1));

/** @type {(step: Step, index: number, steps: Step[]) => HTMLElement} */
const entry = ({ event, at, client, protocol, remote, reason }, index, steps) => {
  const before = steps[index - 1];
  const who = client ? `${client} over ${protocol}, from ${remote}` : "the broker";
  return html(
    "li",
    {},
    html("div", { class: "row" }, badge(event), reason?.replaceAll("_", " "), code(at), before && `+${span(Math.max(0, seconds(at) - seconds(before.at)))}`),
    html("div", { class: "faint" }, who),
  );
};

/** @type {(story: Story) => Child[]} */
const render = (story) => {
  const { id, tenant, to, source, state, attempts, expiresAt, history, encoding } = story;
  const place = to.startsWith("/queue/") ? html("a", { href: address("queue", { from: to, tenant }) }, to) : to;
  const facts = { State: badge(state), Tenant: tenant, To: place, Source: source, Attempts: whole(attempts), Expires: expiresAt };
  const pairs = Object.entries(facts).flatMap(([name, value]) => (value ? [html("dt", {}, name), html("dd", {}, value)] : []));
  const text = bodyText(story, 2);
  const shown = text.length > MAX_CHARACTERS ? `${text.slice(0, MAX_CHARACTERS)}…` : text;
  const more = history.length > MAX_STEPS && html("p", { class: "faint" }, `And ${whole(history.length - MAX_STEPS)} more.`);
  return [
    card(id, [], html("dl", {}, ...pairs)),
    card("Timeline", [], html("ol", { class: "timeline" }, ...history.slice(0, MAX_STEPS).map(entry)), more),
    card("Body", [], encoding ? html("pre", { tabindex: "0" }, shown) : html("div", { class: "faint" }, "It has been erased.")),
  ];
};

/** @type {(visit: Visit) => View} */
export const message = ({ query }) => {
  const node = html("div");
  let [shown, nextAt] = ["", 0];
  const refresh = async () => {
    if (Date.now() < nextAt) return;
    /** @type {Story} */
    const story = await adminWithBodies(`/messages/${encodeURIComponent(query.get("id") || "none")}`);
    const text = JSON.stringify(story);
    if (text !== shown) setChildren(node, render(story));
    [shown, nextAt] = [text, Date.now() + text.length / CHARACTERS_PER_MS];
  };
  return { nodes: [node], refresh };
};
