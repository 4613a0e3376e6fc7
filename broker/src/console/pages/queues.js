// A tenant's queues, a look inside one, and its dead letters.

import { admin, adminWithBodies, tenantPath, withQuery } from "../api.js";
import { confirmLoss } from "../dialogs.js";
import { address, badge, button, card, code, html, labelled, messageLink, row } from "../dom.js";
import { age, bodyText, whole } from "../format.js";
import { List, Table } from "../table.js";

/** @import { View, Visit } from "../dom.js" */
/** @import { Column } from "../table.js" */
/** @typedef {{ id: string, to: string, source: string, at: string, attempts: number, reason?: string, body: unknown, encoding: string }} Message */

const DEAD_LETTERS = "/queue/dead";
const PEEKED = 50;
/** Bodies may be large, so a queue whose figures stay the same is read again only this often. */
const PEEK_MS = 30_000;

/** @type {Column<Message>} */
const ID = ["Id", ({ id }) => messageLink(id)];
/** @type {Column<Message>} */
const AGE = ["Age", ({ at }) => age(at), "number"];
/** @type {Column<Message>} */
const BODY = ["Body", (message) => code(bodyText(message).slice(0, 300)), "wide"];

/** @type {(visit: Visit) => View} */
export const queues = ({ tenant, act }) => {
  const prefix = html("input", { type: "search", placeholder: "device/", input: () => act(async () => undefined) });
  /** @type {List<{ address: string, queued: number, inFlight: number, consumers: number, oldestAt: string | null }>} */
  const list = new List(
    [
      ["Address", (it) => html("a", { href: it.address === DEAD_LETTERS ? address("dead") : address("queue", { from: it.address }) }, it.address)],
      ["Waiting", ({ queued }) => whole(queued), "number"],
      ["Unacked", ({ inFlight }) => whole(inFlight), "number"],
      ["Consumers", ({ consumers }) => whole(consumers), "number"],
      ["Oldest", ({ oldestAt }) => age(oldestAt), "number"],
    ],
    (it) => it.address,
    "There is no such queue. One appears with its first message or subscriber.",
  );
  return {
    nodes: [card(`Queues of ${tenant}`, [labelled("Starting with", prefix)], list.node)],
    refresh: () => list.load(tenantPath(tenant, "queues"), { prefix: prefix.value.trim().replace(/^(?!\/)/, "/queue/") }),
  };
};

/** @type {(tenant: string, from: string, columns: Column<Message>[]) => { table: Table<Message>, count: HTMLElement, refresh: View["refresh"] }} */
const contents = (tenant, from, columns) => {
  const table = new Table(columns, ({ id }) => id, "Nothing waits here.");
  const count = html("span", { class: "faint" });
  let seen = { figures: "", at: 0, messages: /** @type {Message[]} */ ([]) };
  const refresh = async () => {
    const [first] = (await admin("GET", withQuery(tenantPath(tenant, "queues"), { prefix: from, limit: "1" }))).items;
    const [found, at] = [first?.address === from ? first : { queued: 0 }, Date.now()];
    if (seen.figures !== JSON.stringify(found) || at > seen.at + PEEK_MS) {
      const { messages } = await adminWithBodies(withQuery(tenantPath(tenant, "peek"), { from, max: `${PEEKED}` }));
      seen = { figures: JSON.stringify(found), at, messages };
    }
    table.show(seen.messages);
    count.textContent = `${found.queued > seen.messages.length ? `The first ${seen.messages.length} of ` : ""}${whole(found.queued)} waiting`;
  };
  return { table, count, refresh };
};

/** @type {(visit: Visit) => View} */
export const queue = ({ tenant, query, act }) => {
  const from = query.get("from") ?? "";
  const { table, count, refresh } = contents(tenant, from, [ID, ["Source", ({ source }) => source], AGE, ["Attempts", ({ attempts }) => whole(attempts), "number"], BODY]);
  const purge = async () => {
    if (!(await confirmLoss(`Purge ${from} of ${tenant}?`, "All that waits in it is removed, and never delivered.", "Purge"))) return undefined;
    return `Purged: ${whole((await admin("POST", tenantPath(tenant, "purge"), { from })).count)}.`;
  };
  return { nodes: [card(`${from} of ${tenant}`, [count, button("Purge", () => act(purge), "danger")], table.node)], refresh };
};

/** @type {(visit: Visit) => View} */
export const deadLetters = ({ tenant, act }) => {
  /** @type {(id: string) => Promise<string>} */
  const requeue = async (id) => {
    const { count } = await admin("POST", tenantPath(tenant, "requeue"), { ids: [id] });
    return count ? `${id} is back in its queue.` : `${id} was not requeued: it is gone, or its queue is full.`;
  };
  /** @type {(id: string) => Promise<string | undefined>} */
  const discard = async (id) => {
    if (!(await confirmLoss(`Discard ${id}?`, "It can then no longer be requeued. Its record stays in the log.", "Discard"))) return undefined;
    return (await admin("POST", tenantPath(tenant, "ack"), { ids: [id] })).count ? `${id} is discarded.` : `${id} was already gone.`;
  };
  const { table, count, refresh } = contents(tenant, DEAD_LETTERS, [
    ID,
    ["Was for", ({ to }) => to],
    ["Reason", ({ reason }) => badge(reason ?? "")],
    AGE,
    BODY,
    ["", ({ id }) => row(button("Requeue", () => act(() => requeue(id))), button("Discard", () => act(() => discard(id)), "danger"))],
  ]);
  return { nodes: [card(`Dead letters of ${tenant}`, [count], table.node)], refresh };
};
