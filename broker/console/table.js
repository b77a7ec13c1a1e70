import { fill, h } from "./dom.js";

/**
 * @template Row
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: Row) => import("./dom.js").Child} show
 * @property {boolean} [isNumber]
 * @property {boolean} [isMinor] A phone leaves it out.
 * @property {string} [sort] The key by which its heading sorts the list.
 */

/** @type {(column: {isNumber?: boolean, isMinor?: boolean}) => string} */
const classOf = ({ isNumber, isMinor }) => [isNumber && "number", isMinor && "minor"].filter(Boolean).join(" ");

/**
 * A table that changes only the cells that differ, so that focus and selection outlast an update.
 * @template Row
 */
export class Table {
  /** @type {Map<unknown, {element: HTMLTableRowElement, drafts: Node[]}>} */
  #rows = new Map();
  #body = h("tbody");
  #columns;
  #keyOf;
  #table;
  #empty;
  #listing;
  #headings;

  /**
   * @param {Column<Row>[]} columns
   * @param {(row: Row) => unknown} keyOf
   * @param {string} whenEmpty
   * @param {import("./listing.js").Listing} [listing]
   */
  constructor(columns, keyOf, whenEmpty, listing) {
    this.#listing = listing;
    this.#columns = columns;
    this.#keyOf = keyOf;
    this.#headings = columns.map((column) => this.#heading(column));
    this.#table = h("table", { hidden: true }, h("thead", {}, h("tr", {}, ...this.#headings)), this.#body);
    this.#empty = h("p", { className: "empty", hidden: true }, whenEmpty);
    this.element = h("div", {}, this.#table, this.#empty);
  }

  /** @param {Column<Row>} column */
  #heading(column) {
    const { title, sort } = column;
    const onclick = () => this.#listing?.set("sort", this.#listing.get("sort") === sort ? `-${sort}` : (sort ?? ""));
    const content = sort && this.#listing ? h("button", { className: "sorter", onclick }, title) : title;
    return h("th", { scope: "col", className: classOf(column) }, content);
  }

  /** @param {Row[]} rows */
  show(rows) {
    const { sort, descending } = this.#listing?.order ?? {};
    this.#columns.forEach((column, index) => {
      this.#headings[index].ariaSort = sort && column.sort === sort ? (descending ? "descending" : "ascending") : null;
    });
    const keys = new Set(rows.map(this.#keyOf));
    for (const [key, { element }] of this.#rows) {
      if (!keys.has(key) && this.#rows.delete(key)) element.remove();
    }
    rows.forEach((row, position) => {
      const element = this.#update(row);
      if (this.#body.children[position] !== element)
        this.#body.insertBefore(element, this.#body.children[position] ?? null);
    });
    this.#table.hidden = rows.length === 0;
    this.#empty.hidden = rows.length > 0;
  }

  /** @param {Row} row */
  #update(row) {
    const known = this.#rows.get(this.#keyOf(row)) ?? { element: h("tr"), drafts: [] };
    this.#rows.set(this.#keyOf(row), known);
    this.#columns.forEach((column, index) => {
      const draft = h("td", {}, column.show(row));
      if (known.drafts[index]?.isEqualNode(draft)) return;
      known.drafts[index] = draft.cloneNode(true);
      const cell = known.element.cells[index] ?? known.element.insertCell();
      cell.className = classOf(column);
      cell.dataset.title = column.title;
      fill(cell, h("span", {}, ...draft.childNodes));
    });
    return known.element;
  }
}
