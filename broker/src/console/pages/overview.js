// The whole broker at a glance, or one shard of it.

import { Chart } from "../chart.js";
import { address, card, html, labelled, select } from "../dom.js";
import { short, size, span, whole } from "../format.js";
import { commitTime, labelValues, rate, samples, total } from "../meter.js";
import { Table } from "../table.js";

/** @import { View } from "../dom.js" */
/** @import { Sample } from "../meter.js" */
/** @typedef {(from: Sample, to: Sample) => number} Measure */

/** A rate or a percentile is over this many samples, so that a quiet broker's lines can be read. */
const SMOOTHING = 3;

/** @type {(measure: Measure) => [number, number][]} */
const history = (measure) => {
  const now = samples.at(-1)?.at ?? 0;
  return samples.slice(1).map((to, index) => [now - to.at, measure(samples[Math.max(0, index + 1 - SMOOTHING)] ?? to, to)]);
};

/** @type {(measure: Measure) => number} */
const latest = (measure) => {
  const [from, to] = [samples.at(-1 - SMOOTHING) ?? samples[0], samples.at(-1)];
  return from && to ? measure(from, to) : NaN;
};

/** @type {(name: string, shard: string) => Measure} */
const perSecond = (name, shard) => (from, to) => rate(from, to, name, shard);
/** @type {(name: string, shard: string, protocol?: string) => Measure} */
const level = (name, shard, protocol = "") => (_, to) => total(to, name, { shard, protocol });
/** @type {(share: number, shard: string) => Measure} */
const commit = (share, shard) => (from, to) => commitTime(from, to, share, shard);

/** @type {[title: string, page: string, text: (shard: string) => string][]} */
const FIGURES = [
  ["Messages/s", "tail", (shard) => short(latest(perSecond("messages_total", shard)))],
  ["Commit p99", "overview", (shard) => span(latest(commit(0.99, shard)))],
  ["Connections", "connections", (shard) => whole(latest(level("connections", shard)))],
  ["Waiting", "queues", (shard) => whole(latest(level("queued_messages", shard)))],
  ["Dead letters", "dead", (shard) => whole(latest(level("dead_letters", shard)))],
  ["Logged", "tail", (shard) => size(latest(level("log_bytes_total", shard)))],
];

/** @type {() => View} */
export const overview = () => {
  const shards = labelValues(samples.at(-1), "queues", "shard");
  const choice = select([["", "All shards"], ...shards.map((shard) => /** @type {[string, string]} */ ([shard, `Shard ${shard}`]))], show);
  const warning = html("p", { class: "alert", hidden: true }, "The disk is nearly full, so new messages are refused.");
  const tiles = FIGURES.map(([title, page, text]) => {
    const value = html("strong");
    return { value, text, node: html("a", { class: "card", href: address(page) }, html("span", { class: "faint" }, title), value) };
  });
  const [messages, commits, connections, backlog] = [
    new Chart("Messages a second", short, 2),
    new Chart("Commit latency", span, 0.001),
    new Chart("Connections, stacked", short, 2, true),
    new Chart("Backlog", short, 2),
  ];
  /** @type {Table<string>} */
  const table = new Table(
    [["Shard", String], ...FIGURES.map(([title, , text]) => /** @type {[string, typeof text, "number"]} */ ([title, text, "number"]))],
    String,
    "",
  );

  function show() {
    const shard = choice.value;
    /** @type {(measures: Record<string, Measure>) => { name: string, points: [number, number][] }[]} */
    const series = (measures) => Object.entries(measures).map(([name, measure]) => ({ name, points: history(measure) }));
    const protocols = labelValues(samples.at(-1), "connections", "protocol");
    warning.hidden = total(samples.at(-1), "disk_low") === 0;
    tiles.forEach(({ value, text }) => (value.textContent = text(shard)));
    messages.show(series({ in: perSecond("messages_total", shard), out: perSecond("deliveries_total", shard), acked: perSecond("acks_total", shard) }));
    commits.show(series({ p50: commit(0.5, shard), p99: commit(0.99, shard) }));
    connections.show(series(Object.fromEntries(protocols.map((protocol) => [protocol, level("connections", shard, protocol)]))));
    backlog.show(series({ waiting: level("queued_messages", shard), unacked: level("unacked_messages", shard), dead: level("dead_letters", shard) }));
    table.show(shards);
  }

  const charts = html("div", { class: "charts" }, messages.node, commits.node, connections.node, backlog.node);
  return {
    nodes: [warning, html("div", { class: "tiles" }, ...tiles.map(({ node }) => node)), charts, card("Shards", [labelled("Chart", choice)], table.node)],
    refresh: async () => show(),
  };
};
