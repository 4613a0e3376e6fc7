// A line chart of the last two minutes, with the latest values as its legend.

import { card, html, setChildren, svg } from "./dom.js";
import { WINDOW_SECONDS } from "./meter.js";

/** @typedef {{ name: string, points: [secondsAgo: number, value: number][] }} Series */

const TONES = ["accent", "blue", "amber", "violet", "red"];
const [HEIGHT, TOP, BOTTOM, LEFT] = [150, 8, 130, 52];

/**
 * The least of 1, 2, 4, 6, 10, 20 … that is not below `value`, so that its half is round too.
 * @type {(value: number) => number}
 */
const roundUp = (value) => {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 4, 6].find((step) => step * power >= value) ?? 10);
};

/** @type {(parts: Series[]) => Pick<Series, "points">} */
const sumOf = (parts) => ({
  points: (parts[0]?.points ?? []).map(([ago], index) => [ago, parts.reduce((sum, { points }) => sum + (points[index]?.[1] ?? 0), 0)]),
});

export class Chart {
  #legend = html("div", { class: "row legend" });
  #plot = svg("svg", { class: "chart", "aria-hidden": "true" });

  /**
   * @param {string} title
   * @param {(value: number) => string} format
   * @param {number} leastTop
   * @param {boolean} [isStacked] Whether each line is drawn on top of those before it.
   */
  constructor(title, format, leastTop, isStacked = false) {
    this.isStacked = isStacked;
    this.format = format;
    this.leastTop = leastTop;
    this.node = card(title, [this.#legend], this.#plot);
  }

  /** @param {Series[]} given */
  show(given) {
    const all = this.isStacked ? given.map((_, index) => sumOf(given.slice(0, index + 1))) : given;
    const values = all.flatMap(({ points }) => points.map(([, value]) => value)).filter(Number.isFinite);
    const [top, right] = [roundUp(Math.max(this.leastTop, ...values)), Math.max(this.#plot.clientWidth - 2, 2 * LEFT)];
    // The axis grows with what has been seen, so that the first seconds fill the chart too.
    const seen = Math.max(...all.flatMap(({ points }) => points.map(([ago]) => ago)));
    const seconds = [10, 20, 30, 60].find((step) => step >= seen) ?? WINDOW_SECONDS;
    /** @type {(ago: number) => string} */
    const x = (ago) => `${right - ((right - LEFT) * ago) / seconds}`;
    /** @type {(value: number) => string} */
    const y = (value) => `${BOTTOM - ((BOTTOM - TOP) * value) / top}`;
    const grid = [0, top / 2, top].flatMap((value) => [
      svg("line", { x1: x(seconds), x2: x(0), y1: y(value), y2: y(value) }),
      svg("text", { x: `${LEFT - 8}`, y: y(value), dy: "4", "text-anchor": "end" }, this.format(value)),
    ]);
    const times = [
      svg("text", { x: x(seconds), y: `${HEIGHT - 4}` }, `${seconds} s ago`),
      svg("text", { x: x(0), y: `${HEIGHT - 4}`, "text-anchor": "end" }, "now"),
    ];
    const lines = all.map(({ points }, index) => {
      const known = points.filter(([ago, value]) => ago <= seconds && Number.isFinite(value));
      const [first, last] = [known[0], known.at(-1)];
      if (!first || !last) return null;
      const d = `M${known.map(([ago, value]) => `${x(ago)} ${y(value)}`).join("L")}`;
      const area = `${d}L${x(last[0])} ${y(0)}H${x(first[0])}`;
      return svg("g", { class: TONES[index] }, svg("path", { class: "area", d: area }), svg("path", { d }));
    });
    setChildren(this.#plot, [...grid, ...times, ...lines.reverse()]);
    const entries = given.map(({ name, points }, index) =>
      html("span", {}, html("i", { class: TONES[index] }), `${name} `, html("b", {}, this.format(points.at(-1)?.[1] ?? NaN))),
    );
    setChildren(this.#legend, entries);
  }
}
