// The log's newest records, as they are written.

import { admin, withQuery } from "../api.js";
import { badge, button, card, code, html, labelled, messageLink, select } from "../dom.js";
import { clock } from "../format.js";
import { Table } from "../table.js";

/** @import { View, Visit } from "../dom.js" */
/** @typedef {{ at: string, shard: number, seq: number, kind: string } & Partial<Record<"protocol" | "client" | "address" | "id" | "preview" | "reason" | "call" | "frame" | "change", string>>} Line */

const SHOWN = 200;
/** @type {[string, string][]} */
const KINDS = [
  ["published,sent,fanned_out,acked,written,returned,dead,expired,requeued,duplicate", "Messages"],
  ["published", "New messages"],
  ["returned,dead,expired,withheld,rejected", "Trouble"],
  ["connected,disconnected,rejected", "Connections"],
  ["ledger", "Cashless"],
  ["", "Every record"],
];
/** @type {[string, string][]} */
const PROTOCOLS = ["", "rest", "stomp", "terminal", "pos", "relay", "notify", "cashless", "admin"].map((name) => [name, name || "Any"]);

/** @type {(visit: Visit) => View} */
export const tail = ({ tenant, act }) => {
  /** A change of the filters starts a new one, so that a late answer lands nowhere. */
  let feed = { cursor: "", isLoading: false, lines: /** @type {Line[]} */ ([]) };
  let isPaused = false;
  const restart = () => {
    feed = { cursor: "", isLoading: false, lines: [] };
    act(async () => undefined);
  };
  const scope = select([[tenant, "This tenant"], ["", "All tenants"]], restart);
  const [kinds, protocol] = [select(KINDS, restart), select(PROTOCOLS, restart)];
  const prefix = html("input", { type: "search", placeholder: "/queue/…", size: "14", input: restart });
  const pause = button("Pause", () => {
    isPaused = !isPaused;
    pause.textContent = isPaused ? "Resume" : "Pause";
  });
  const gap = html("p", { class: "faint", hidden: true }, "Some records are left out, since they came too fast. ", code("broker log replay"), " has all.");
  /** @type {Table<Line>} */
  const table = new Table(
    [
      ["Time, UTC", ({ at }) => code(clock(at))],
      ["Record", ({ kind }) => badge(kind)],
      ["Message", ({ id, address }) => id && address && messageLink(id)],
      ["Address", ({ address }) => address],
      ["Client", (line) => [line.client, line.protocol && `(${line.protocol})`].filter(Boolean).join(" ")],
      ["Content", (line) => code(line.preview ?? line.reason ?? line.call ?? line.frame ?? line.change ?? ""), "wide"],
    ],
    ({ shard, seq }) => `${shard}.${seq}`,
    "Nothing yet. Records appear here as they are written.",
  );
  const refresh = async () => {
    const current = feed;
    if (current.isLoading || (isPaused && current.cursor)) return;
    current.isLoading = true;
    const filters = { tenant: scope.value, kinds: kinds.value, protocol: protocol.value, prefix: prefix.value.trim() };
    const page = await admin("GET", withQuery("/tail", { ...filters, cursor: current.cursor, limit: `${SHOWN}` })).finally(() => (current.isLoading = false));
    if (current !== feed) return;
    gap.hidden = !page.skipped && (gap.hidden || !current.cursor);
    [current.cursor, current.lines] = [page.nextCursor, [...page.items.reverse(), ...current.lines].slice(0, SHOWN)];
    table.show(current.lines);
  };
  const tools = [labelled("Of", scope), labelled("Show", kinds), labelled("Protocol", protocol), labelled("Address", prefix), pause];
  return { nodes: [card("Newest first", tools, gap, table.node)], refresh };
};
