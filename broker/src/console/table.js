// Tables that follow live data. Only a cell that has changed is replaced, so the focus and a selection stay.

import { admin, withQuery } from "./api.js";
import { button, html } from "./dom.js";

/** @import { Child } from "./dom.js" */

const PAGE_ITEMS = 50;
/** A longer text may be cut off, so a tooltip has it whole. */
const TITLED_CHARACTERS = 30;

/**
 * A button in a cell acts on the item's key alone, since the cell may outlive the item that it was made for.
 * @template Item
 * @typedef {[title: string, cell: (item: Item) => Child, kind?: "number" | "wide"]} Column
 */

/** @template Item */
export class Table {
  /** @type {Map<string, HTMLTableRowElement>} */
  #rows = new Map();
  #body = html("tbody");

  /**
   * @param {Column<Item>[]} columns
   * @param {(item: Item) => string} keyOf
   * @param {string} emptyText
   */
  constructor(columns, keyOf, emptyText) {
    this.columns = columns;
    this.keyOf = keyOf;
    const heads = columns.map(([title, , kind]) =>
      html("th", { scope: "col", class: kind }, title || html("span", { class: "unseen" }, "Actions")),
    );
    this.table = html("table", { hidden: true }, html("thead", {}, html("tr", {}, ...heads)), this.#body);
    this.empty = html("div", { class: "faint", hidden: true }, emptyText);
    this.node = html("div", { class: "scroll", tabindex: "-1" }, this.table, this.empty);
  }

  /** @param {Item[]} items */
  show(items) {
    const [keys, hadFocus] = [new Set(items.map(this.keyOf)), this.#body.contains(document.activeElement)];
    for (const [key, line] of this.#rows) if (!keys.has(key) && this.#rows.delete(key)) line.remove();
    items.forEach((item, index) => {
      const line = this.#rows.get(this.keyOf(item)) ?? html("tr");
      this.#rows.set(this.keyOf(item), line);
      this.columns.forEach(([, content, kind], column) => {
        const [cell, old] = [html("td", { class: kind }, content(item)), line.cells[column]];
        if (cell.textContent.length > TITLED_CHARACTERS) cell.title = cell.textContent;
        if (!old) line.append(cell);
        else if (!old.isEqualNode(cell)) old.replaceWith(cell);
      });
      if (this.#body.rows[index] !== line) this.#body.insertBefore(line, this.#body.rows[index] ?? null);
    });
    [this.table.hidden, this.empty.hidden] = [items.length === 0, items.length > 0];
    if (hadFocus && !this.#body.contains(document.activeElement)) this.node.focus();
  }
}

/**
 * One of the admin API's lists, a page at a time.
 * @template Item
 * @extends {Table<Item>}
 */
export class List extends Table {
  /** The cursor of each page up to this one. */
  #cursors = [""];
  #next = "";
  #source = "";
  #loads = 0;
  #reload = async () => {};
  #back = button("Previous", () => this.#turn(this.#cursors.slice(0, -1)));
  #forward = button("Next", () => this.#turn([...this.#cursors, this.#next]));
  #pager = this.node.appendChild(html("div", { class: "row", hidden: true }, this.#back, this.#forward));

  /**
   * @param {string} path
   * @param {Record<string, string>} [query]
   */
  async load(path, query = {}) {
    if (this.#source !== withQuery(path, query)) [this.#source, this.#cursors] = [withQuery(path, query), [""]];
    this.#reload = () => this.load(path, query);
    const number = ++this.#loads;
    const page = await admin("GET", withQuery(path, { ...query, limit: `${PAGE_ITEMS}`, cursor: this.#cursors.at(-1) ?? "" }));
    if (number !== this.#loads) return;
    this.show(page.items);
    this.#next = page.nextCursor ?? "";
    [this.#back.hidden, this.#forward.hidden] = [this.#cursors.length === 1, !this.#next];
    this.#pager.hidden = this.#back.hidden && this.#forward.hidden;
  }

  /**
   * A failure shows at the page's next refresh.
   * @param {string[]} cursors
   */
  #turn(cursors) {
    if (cursors.length > 0) this.#cursors = cursors;
    this.#reload().catch(() => {});
  }
}
