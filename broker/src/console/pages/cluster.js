// The nodes, and each shard's leader and lag, as this node sees them.

import { admin } from "../api.js";
import { badge, card, code, html } from "../dom.js";
import { whole } from "../format.js";
import { Table } from "../table.js";

/** @import { View } from "../dom.js" */
/** @typedef {{ id: number, peer: string | null, voter: boolean, reachable: boolean }} Node */
/** @typedef {{ shard: number, leader: number | null, term: number, lag: number | null }} Shard */

/** @type {(node: Node) => string} */
const role = ({ peer, voter }) => {
  if (peer === null) return "leaving";
  return voter ? "voter" : "catching_up";
};

/** @type {() => View} */
export const cluster = () => {
  /** @type {{ node: number | null, nodes: Node[], shards: Shard[] }} */
  let status = { node: null, nodes: [], shards: [] };
  /** @type {Table<Node>} */
  const nodes = new Table(
    [
      ["Node", ({ id }) => (id === status.node ? `${id} (this one)` : `${id}`)],
      ["Peer address", ({ peer }) => code(peer ?? "–")],
      ["Role", (node) => badge(role(node))],
      ["State", ({ reachable }) => badge(reachable ? "reachable" : "unreachable")],
      ["Shards led", ({ id }) => whole(status.shards.filter(({ leader }) => leader === id).length), "number"],
    ],
    ({ id }) => `${id}`,
    "",
  );
  /** @type {Table<Shard>} */
  const shards = new Table(
    [
      ["Shard", ({ shard }) => `${shard}`],
      ["Leader", ({ leader }) => (leader === null ? badge("no_leader") : `Node ${leader}`)],
      ["Term", ({ term }) => whole(term), "number"],
      ["Lag, batches", ({ lag }) => (lag === null ? "–" : whole(lag)), "number"],
    ],
    ({ shard }) => `${shard}`,
    "",
  );
  const single = html("p", { hidden: true }, "This broker is a single node. Starting it with ", code("--peer"), " makes it the first of a cluster.");
  const cards = html("div", { hidden: true }, card("Nodes", [], nodes.node), card("Shards", [], shards.node));
  return {
    nodes: [single, cards],
    needsNoMajority: true,
    refresh: async () => {
      status = await admin("GET", "/cluster");
      [single.hidden, cards.hidden] = [status.node !== null, status.node === null];
      nodes.show(status.nodes);
      shards.show(status.shards);
    },
  };
};
