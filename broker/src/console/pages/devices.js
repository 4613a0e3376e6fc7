// A tenant's clients: the handhelds, which need approval, and its terminals and tills.

import { admin, tenantPath } from "../api.js";
import { confirmLoss } from "../dialogs.js";
import { badge, button, card, code, row } from "../dom.js";
import { age } from "../format.js";
import { List } from "../table.js";

/** @import { View, Visit } from "../dom.js" */
/** @import { Column } from "../table.js" */
/** @typedef {Record<"uuid" | "name" | "status" | "createdAt", string>} Device */

/** @type {(online: boolean) => HTMLElement} */
const presence = (online) => badge(online ? "online" : "offline");

/** @type {(visit: Visit) => View} */
export const devices = ({ tenant, act }) => {
  /** @type {(uuid: string, status: string) => Promise<string | undefined>} */
  const judge = async (uuid, status) => {
    const path = tenantPath(tenant, "devices", uuid);
    const { name, status: before } = await admin("GET", path);
    const isCutOff = before === "approved" && status === "denied";
    if (isCutOff && !(await confirmLoss(`Deny ${uuid}?`, "Its connection is closed. Its messages wait.", "Deny"))) return undefined;
    await admin("PUT", path, { name, status });
    return `${uuid} is ${status}.`;
  };
  /** @type {(device: Device) => HTMLElement} */
  const verdicts = ({ uuid, status }) =>
    row(
      status !== "approved" && button("Approve", () => act(() => judge(uuid, "approved")), status === "pending" ? "primary" : undefined),
      status !== "denied" && button("Deny", () => act(() => judge(uuid, "denied")), "danger"),
    );
  /** @type {Column<Device>[]} */
  const columns = [
    ["UUID", ({ uuid }) => code(uuid)],
    ["Name", ({ name }) => name],
    ["Status", ({ status }) => badge(status)],
    ["Known for", ({ createdAt }) => age(createdAt), "number"],
    ["", verdicts],
  ];
  const pending = new List(columns, ({ uuid }) => uuid, "No device waits. An unknown one appears here when it first connects.");
  const all = new List(columns, ({ uuid }) => uuid, "This tenant has no handheld.");
  /** @type {List<{ configId: string | number, terminalId: string, active: boolean, online: boolean }>} */
  const terminals = new List(
    [["Config id", ({ configId }) => code(`${configId}`)], ["Terminal id", ({ terminalId }) => terminalId], ["Active", ({ active }) => (active ? "Yes" : "No")], ["Connection", ({ online }) => presence(online)]],
    ({ configId }) => `${configId}`,
    "This tenant has no terminal.",
  );
  /** @type {List<{ id: string, name: string, posId: string, online: boolean }>} */
  const tills = new List(
    [["Restaurant", ({ id }) => code(id)], ["Name", ({ name }) => name], ["Pos-Id", ({ posId }) => posId], ["Connection", ({ online }) => presence(online)]],
    ({ id }) => id,
    "This tenant has no restaurant.",
  );
  const refresh = async () => {
    const path = tenantPath(tenant, "devices");
    const others = [terminals.load(tenantPath(tenant, "terminals")), tills.load(tenantPath(tenant, "restaurants"))];
    await Promise.all([pending.load(path, { status: "pending" }), all.load(path), ...others]);
  };
  const cards = { "Waiting for approval": pending, Handhelds: all, "Payment terminals": terminals, "Restaurant tills": tills };
  return { nodes: Object.entries(cards).map(([title, list]) => card(title, [], list.node)), refresh };
};
