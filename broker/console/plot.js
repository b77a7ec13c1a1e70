// A number over the last minutes.

import { fill, h } from "./dom.js";

/**
 * The value holds until the next point. Null starts a gap.
 * @typedef {{at: number, value: number | null}} Point
 */

const LONGEST_SPAN = 600000;
const SHORTEST_SPAN = 30000;
const MOST_POINTS = 3000;

/** @type {(tag: string, attributes: Record<string, string>) => SVGElement} */
function svg(tag, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

export class Plot {
  /** @type {Point[]} */
  #points = [];
  #area = svg("path", { class: "area" });
  #line = svg("path", { class: "line" });
  #levels = h("div", { className: "levels" });
  #times = h("div", { className: "times" });

  constructor() {
    const picture = svg("svg", {
      viewBox: "0 0 100 100",
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": "The value over time",
    });
    picture.append(svg("path", { class: "grid", d: "M0 0H100M0 50H100M0 100H100" }), this.#area, this.#line);
    this.element = h("figure", { className: "plot", hidden: true }, this.#levels, picture, this.#times);
  }

  /** @param {number | null} value */
  add(value) {
    this.#points.push({ at: performance.now(), value });
    if (this.#points.length > MOST_POINTS) this.#points.shift();
    if (this.element.hidden) this.draw();
  }

  /** Shows what has been added. */
  draw() {
    const now = performance.now();
    while (this.#points[1]?.at < now - LONGEST_SPAN) this.#points.shift();
    const span = Math.min(LONGEST_SPAN, Math.max(SHORTEST_SPAN, now - (this.#points[0]?.at ?? now)));
    this.show(this.#points, now - span, now, [`${Math.round(span / 1000)} s ago`, "now"]);
  }

  /** @type {(points: Point[], from: number, to: number, labels: string[]) => void} */
  show(points, from, to, labels) {
    const values = points.flatMap(({ value }) => value ?? []);
    this.element.hidden = values.length === 0;
    if (values.length === 0) return;
    const [least, most] = [Math.min(...values), Math.max(...values)];
    const margin = (most - least) / 10 || Math.abs(most) / 10 || 1;
    const [bottom, top] = [least - margin, most + margin];
    const x = (/** @type {number} */ at) => Math.max(0, (100 * (at - from)) / (to - from)).toFixed(2);

    let [line, area] = ["", ""];
    points.forEach(({ at, value }, index) => {
      if (value === null) return;
      const y = ((100 * (top - value)) / (top - bottom)).toFixed(2);
      const end = x(points[index + 1]?.at ?? to);
      const isJoined = typeof points[index - 1]?.value === "number";
      line += `${isJoined ? "V" : `M${x(at)} `}${y}H${end}`;
      area += `M${x(at)} 100V${y}H${end}V100Z`;
    });
    this.#line.setAttribute("d", line);
    this.#area.setAttribute("d", area);
    const decimals = Math.min(20, Math.max(0, 1 - Math.floor(Math.log10(top - bottom))));
    fill(this.#levels, ...[top, (top + bottom) / 2, bottom].map((level) => h("span", {}, level.toFixed(decimals))));
    fill(this.#times, ...labels.map((label) => h("span", {}, label)));
  }
}
