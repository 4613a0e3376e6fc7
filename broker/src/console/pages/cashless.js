// A tenant's cashless jobs and balances.

import { tenantPath } from "../api.js";
import { badge, card, code } from "../dom.js";
import { age, whole } from "../format.js";
import { List } from "../table.js";

/** @import { View, Visit } from "../dom.js" */
/** @import { Column } from "../table.js" */
/** @typedef {Record<"jobId" | "reader" | "kind" | "status" | "statusDetails" | "createdAt", string> & Record<"price" | "tagNr" | "totalCredits", string | null>} Job */
/** @typedef {Record<"tagNr" | "normalCredits" | "preGiftCredits" | "pureGiftCredits" | "totalCredits", string> & { jobs: number }} Tag */

/** @type {(...particulars: Column<Job>[]) => Column<Job>[]} */
const jobColumns = (...particulars) => [
  ["Job", ({ jobId }) => code(jobId)],
  ["Reader", ({ reader }) => reader],
  ["Kind", ({ kind }) => kind],
  ["Status", ({ status }) => badge(status)],
  ["Age", ({ createdAt }) => age(createdAt), "number"],
  ...particulars,
  ["Details", ({ statusDetails }) => statusDetails, "wide"],
];

/** @type {(visit: Visit) => View} */
export const cashless = ({ tenant }) => {
  /** @type {List<Tag>} */
  const tags = new List(
    [
      ["Tag", ({ tagNr }) => code(tagNr)],
      ["Balance", ({ totalCredits }) => totalCredits, "number"],
      ["Normal", ({ normalCredits }) => normalCredits, "number"],
      ["Pre-gift", ({ preGiftCredits }) => preGiftCredits, "number"],
      ["Pure gift", ({ pureGiftCredits }) => pureGiftCredits, "number"],
      ["Jobs", ({ jobs }) => whole(jobs), "number"],
    ],
    ({ tagNr }) => tagNr,
    "No tag has been accredited.",
  );
  const pending = new List(jobColumns(["Price", ({ price }) => price, "number"]), ({ jobId }) => jobId, "No job waits for a tap.");
  const ended = new List(
    jobColumns(["Tag", ({ tagNr }) => code(tagNr ?? "")], ["Balance after", ({ totalCredits }) => totalCredits, "number"]),
    ({ jobId }) => jobId,
    "No job has ended.",
  );
  const refresh = async () => {
    const jobs = tenantPath(tenant, "cashless", "jobs");
    await Promise.all([tags.load(tenantPath(tenant, "cashless", "tags")), pending.load(jobs, { status: "pending" }), ended.load(jobs)]);
  };
  return { nodes: [card("Balances", [], tags.node), card("Pending jobs", [], pending.node), card("Ended jobs", [], ended.node)], refresh };
};
