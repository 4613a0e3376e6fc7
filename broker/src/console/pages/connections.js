// Who is connected.

import { badge, card, code, labelled, select } from "../dom.js";
import { age } from "../format.js";
import { List } from "../table.js";

/** @import { View, Visit } from "../dom.js" */

/** @type {(visit: Visit) => View} */
export const connections = ({ tenant, act }) => {
  const scope = select([[tenant, "This tenant"], ["", "All tenants"]], () => act(async () => undefined));
  /** @type {List<Record<"id" | "tenant" | "protocol" | "client" | "remote" | "since", string>>} */
  const list = new List(
    [
      ["Client", ({ client }) => client],
      ["Protocol", ({ protocol }) => badge(protocol)],
      ["Tenant", (connection) => connection.tenant],
      ["From", ({ remote }) => code(remote)],
      ["Connected for", ({ since }) => age(since), "number"],
    ],
    ({ id }) => id,
    "Nobody is connected. A REST call is no connection.",
  );
  return {
    nodes: [card("Logged in", [labelled("Show", scope)], list.node)],
    refresh: () => list.load("/connections", { tenant: scope.value }),
  };
};
