// Every tenant, and the chosen one's keys.

import { Refused, admin, tenantPath } from "../api.js";
import { askName, confirmLoss, showSecret } from "../dialogs.js";
import { address, badge, button, card, html, labelled, row, select } from "../dom.js";
import { List } from "../table.js";

/** @import { View, Visit } from "../dom.js" */
/** @typedef {{ status: string, expiresOn: string | null, maxDevices: number | null }} License */

/** @type {(license: License | null) => string} */
const terms = (license) => {
  if (!license) return "No limit";
  const { status, expiresOn, maxDevices } = license;
  return [status, expiresOn && `until ${expiresOn}`, maxDevices !== null && `${maxDevices} devices`].filter(Boolean).join(", ");
};

/**
 * A `PUT` would replace what has the name.
 * @type {(path: string, body: object) => Promise<Record<string, string>>}
 */
const create = async (path, body) => {
  const existing = await admin("GET", path).catch((error) => {
    if (!(error instanceof Refused && error.status === 404)) throw error;
  });
  if (existing) throw new Error("This name is taken");
  return admin("PUT", path, body);
};

/** @type {(visit: Visit) => View} */
export const tenants = ({ tenant, act }) => {
  const addTenant = async () => {
    const name = await askName("New tenant");
    if (name) await showSecret(`The JWT secret of ${name}`, (await create(tenantPath(name), {})).jwtSecret ?? "");
    return name && `The tenant ${name} is created.`;
  };
  const addKey = async () => {
    const role = select([["service", "service: a backend"], ["device", "device: handhelds"], ["observer", "observer: admin events"]]);
    const name = await askName(`New key for ${tenant}`, labelled("Role", role));
    if (name) await showSecret(`The key ${name}`, (await create(tenantPath(tenant, "keys", name), { role: role.value })).secret ?? "");
    return name && `The key ${name} is created.`;
  };
  /** @type {(name: string, path: string, consequence: string) => HTMLElement} */
  const remover = (name, path, consequence) => {
    const remove = async () => {
      if (!(await confirmLoss(`Delete ${name}?`, consequence, "Delete"))) return undefined;
      await admin("DELETE", path);
      return `${name} is deleted.`;
    };
    return row(button("Delete", () => act(remove), "danger"));
  };

  /** @type {List<{ name: string, presence: boolean, license: License | null }>} */
  const all = new List(
    [
      ["Name", ({ name }) => html("a", { href: address("tenants", { tenant: name }) }, name)],
      ["Licence", ({ license }) => terms(license)],
      ["Presence events", ({ presence }) => (presence ? "On" : "Off")],
      ["", ({ name }) => remover(name, tenantPath(name), "Its queues, balances, keys and clients go for good. Its records stay in the log.")],
    ],
    ({ name }) => name,
    "There is no tenant.",
  );
  /** @type {List<{ name: string, role: string }>} */
  const keys = new List(
    [
      ["Name", ({ name }) => name],
      ["Role", ({ role }) => badge(role)],
      ["", ({ name }) => remover(name, tenantPath(tenant, "keys", name), `Every connection that uses this key of ${tenant} is closed.`)],
    ],
    ({ name }) => name,
    "This tenant has no key.",
  );
  return {
    nodes: [
      card("Tenants", [button("New tenant", () => act(addTenant))], all.node),
      tenant && card(`Keys of ${tenant}`, [button("New key", () => act(addKey), "primary")], keys.node),
    ],
    refresh: async () => void (await Promise.all([all.load("/tenants"), tenant && keys.load(tenantPath(tenant, "keys"))])),
  };
};
