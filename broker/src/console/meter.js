// The broker's metrics over the last two minutes, as this tab has seen them.

import { request } from "./api.js";

export const WINDOW_SECONDS = 120;

/** @typedef {{ name: string, labels: Record<string, string>, value: number }} Metric */
/** @typedef {{ at: number, metrics: Map<string, Metric[]> }} Sample */

/**
 * Oldest first. `at` is in seconds.
 * @type {Sample[]}
 */
export const samples = [];

/** @type {() => Promise<void>} */
export const takeSample = async () => {
  const text = await request("GET", "/metrics?of=cluster");
  const all = [...text.matchAll(/^tillwire_(\w+)\{(.*)\} (\S+)$/gm)].map(([, name = "", labels = "", value]) => ({
    name,
    labels: Object.fromEntries([...labels.matchAll(/(\w+)="([^"]*)"/g)].map(([, label, content]) => [label, content])),
    value: Number(value),
  }));
  const sample = { at: performance.now() / 1000, metrics: Map.groupBy(all, ({ name }) => name) };
  // A count that falls is of a broker that has restarted, or of a new leader.
  const last = samples.at(-1);
  if (last && total(sample, "commit_seconds_count") < total(last, "commit_seconds_count")) samples.length = 0;
  samples.push(sample);
  while ((samples[0]?.at ?? Infinity) < sample.at - WINDOW_SECONDS - 10) samples.shift();
};

/**
 * The sum of the metrics of this name that have these labels. An empty label matches any.
 * @type {(sample: Sample | undefined, name: string, labels?: Record<string, string>) => number}
 */
export const total = (sample, name, labels = {}) =>
  (sample?.metrics.get(name) ?? [])
    .filter((metric) => Object.entries(labels).every(([label, wanted]) => !wanted || metric.labels[label] === wanted))
    .reduce((sum, { value }) => sum + value, 0);

/** @type {(sample: Sample | undefined, name: string, label: string) => string[]} */
export const labelValues = (sample, name, label) => [...new Set((sample?.metrics.get(name) ?? []).map(({ labels }) => labels[label] ?? ""))];

/** @type {(from: Sample, to: Sample, name: string, shard: string) => number} */
export const rate = (from, to, name, shard) => (total(to, name, { shard }) - total(from, name, { shard })) / (to.at - from.at);

/**
 * In seconds, taking the commits as spread evenly within each bucket. Without a commit it is NaN.
 * @type {(from: Sample, to: Sample, share: number, shard: string) => number}
 */
export const commitTime = (from, to, share, shard) => {
  const name = "commit_seconds_bucket";
  /** @type {(le: string) => number} */
  const countTo = (le) => total(to, name, { shard, le }) - total(from, name, { shard, le });
  const wanted = share * countTo("+Inf");
  let [lower, below] = [0, 0];
  for (const bound of labelValues(to, name, "le").slice(0, -1)) {
    const count = countTo(bound);
    if (count >= wanted) return lower + ((Number(bound) - lower) * (wanted - below)) / (count - below);
    [lower, below] = [Number(bound), count];
  }
  return lower;
};
