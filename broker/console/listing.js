// The filter, the order and the page of a list. They are kept in the address, so Back returns to them.

import { fill, h, input, number } from "./dom.js";

export const PAGE = 100;

export class Listing {
  #prefix;
  #onChange;
  #range = h("span");
  #previous = h("button", { onclick: () => this.set("offset", String(this.offset - PAGE)) }, "Previous");
  #next = h("button", { onclick: () => this.set("offset", String(this.offset + PAGE)) }, "Next");
  pager = h("div", { className: "pager", hidden: true }, this.#range, this.#previous, this.#next);

  /**
   * @param {string} prefix Tells it from the other lists of its view.
   * @param {string} label
   * @param {() => void} onChange
   */
  constructor(prefix, label, onChange) {
    this.#prefix = prefix;
    this.#onChange = onChange;
    this.search = input({ type: "search", placeholder: label, ariaLabel: label, value: this.get("filter") });
    this.search.oninput = () => this.set("filter", this.search.value);
  }

  /** @param {string} key */
  get(key) {
    return new URLSearchParams(location.search).get(this.#prefix + key) ?? "";
  }

  /** @type {(key: string, value: string) => void} */
  set(key, value) {
    const query = new URLSearchParams(location.search);
    query.delete(`${this.#prefix}offset`);
    if (value) query.set(this.#prefix + key, value);
    else query.delete(this.#prefix + key);
    history.replaceState(null, "", query.size > 0 ? `?${query}` : location.pathname);
    this.#onChange();
  }

  get offset() {
    return Math.max(0, Number(this.get("offset")) || 0);
  }

  /** A minus before the key reverses the order. */
  get order() {
    const text = this.get("sort");
    return { sort: text.replace(/^-/, ""), descending: text.startsWith("-") };
  }

  /** @type {(shown: number, matching: number) => void} */
  showPage(shown, matching) {
    if (this.offset > 0 && shown === 0) this.set("offset", "");
    fill(this.#range, `${number(this.offset + 1)}–${number(this.offset + shown)} of ${number(matching)}`);
    this.pager.hidden = matching <= PAGE;
    this.#previous.disabled = this.offset === 0;
    this.#next.disabled = this.offset + PAGE >= matching;
  }

  /**
   * Filters, sorts and pages here, for a list that the broker gives whole.
   * @template {Record<string, any>} Row
   * @param {Row[]} rows
   */
  apply(rows) {
    const [text, { sort, descending }] = [this.get("filter").toLowerCase(), this.order];
    const matching = rows.filter((row) => Object.values(row).join(" ").toLowerCase().includes(text));
    const compare = new Intl.Collator("en", { numeric: true }).compare;
    if (sort) matching.sort((a, b) => compare(String(a[sort] ?? ""), String(b[sort] ?? "")) * (descending ? -1 : 1));
    const page = matching.slice(this.offset, this.offset + PAGE);
    this.showPage(page.length, matching.length);
    return page;
  }
}
