// Serial ports and RS-485 buses, and what is wrong with them.

import { alertBox, attempt, badge, code, fill, h, number, titleRow } from "./dom.js";
import { deviceLink } from "./fleet.js";
import { Table } from "./table.js";

/**
 * @typedef {{state: string, problem: string | null, mountPoint: string | null, crcErrors: number}} Common
 * @typedef {Common & {uid: string, retries: number}} BusDevice
 * @typedef {Common & {line: string, bytesIn: number, bytesOut: number, noiseBytes: number, brokenFrames?: number,
 *   retries?: number, loadPercent?: number, bytesPerSecond?: number | null, devices?: BusDevice[],
 *   unansweredCalls?: number, overruns?: number, portOverruns: number, lowLatency: boolean | null}} Line
 * @typedef {"crcErrors" | "brokenFrames" | "retries" | "noiseBytes" | "unansweredCalls" | "overruns" | "portOverruns"} Fault
 */

/** How many readings, a second apart, count as lately. */
const LATELY = 10;

/** @param {Common} it */
function stateBadge({ state, problem }) {
  if (problem && state !== "online") return badge(state, "bad");
  return badge(state, state === "online" && !problem ? "good" : "warn");
}

/** @type {(count: number) => string} */
const bytes = (count) => (count < 10000 ? `${number(count)} B` : `${number(Math.round(count / 1024))} KiB`);

/** @type {(title: string, value: string, extra?: import("./dom.js").Child) => HTMLElement} */
const figure = (title, value, extra) => h("div", {}, h("dt", {}, title), h("dd", {}, value, extra));

class LineCard {
  /** @type {{at: number, line: Line}[]} */
  #history = [];
  #state = h("span");
  #mount = h("span", { className: "summary" });
  #problem = h("p", { className: "problem" });
  #figures = h("dl", { className: "figures" });
  /** @type {Table<BusDevice>} */
  #devices = new Table(
    [
      { title: "Unique ID", show: (row) => code(row.uid) },
      { title: "State", show: (row) => stateBadge(row) },
      { title: "Mounted at", show: (row) => (row.mountPoint ? deviceLink(row.mountPoint) : "–") },
      { title: "Retries", isNumber: true, show: (row) => number(row.retries) },
      { title: "Errors", isNumber: true, show: (row) => number(row.crcErrors) },
      { title: "Problem", show: (row) => row.problem ?? "–" },
    ],
    (row) => row.uid,
    "No device has answered on this bus.",
  );

  /** @param {string} name */
  constructor(name) {
    const title = titleRow(h("h2", { className: "path" }, name), this.#state, this.#mount);
    this.element = h("section", { className: "card" }, title, this.#problem, this.#figures, this.#devices.element);
  }

  /** @param {Line} line */
  show(line) {
    const { at, line: before } = this.#history[0] ?? { at: 0, line };
    this.#history = [...this.#history, { at: performance.now(), line }].slice(-LATELY);
    const busiest = Math.max(line.bytesIn - before.bytesIn, line.bytesOut - before.bytesOut);
    const capacity = ((performance.now() - at) / 1000) * (line.bytesPerSecond ?? Infinity);
    const load = line.loadPercent ?? Math.min(100, Math.round((100 * busiest) / capacity));
    const fault = (/** @type {string} */ title, /** @type {Fault} */ key) => {
      const [total, lately] = [line[key], (line[key] ?? 0) - (before[key] ?? 0)];
      return total !== undefined && figure(title, number(total), lately > 0 && badge(`+${number(lately)}`, "bad"));
    };
    const isDamaged = line.crcErrors > before.crcErrors;
    const problem = line.problem ?? (isDamaged ? "frames arrive damaged: check the cable and its connectors" : null);

    this.element.classList.toggle("faulty", Boolean(problem || line.devices?.some((device) => device.problem)));
    fill(this.#state, stateBadge({ ...line, problem }));
    fill(this.#problem, problem && problem[0].toUpperCase() + problem.slice(1));
    if (this.#mount.textContent !== (line.mountPoint ?? ""))
      fill(this.#mount, line.mountPoint && deviceLink(line.mountPoint));
    fill(
      this.#figures,
      figure(
        "Load",
        `${load} %`,
        h("meter", { max: 100, low: 60, high: 85, optimum: 0, value: load, ariaLabel: "Load" }),
      ),
      figure("Received", bytes(line.bytesIn)),
      figure("Sent", bytes(line.bytesOut)),
      fault("CRC errors", "crcErrors"),
      fault("Broken frames", "brokenFrames"),
      fault("Retries", "retries"),
      fault("Noise bytes", "noiseBytes"),
      fault("Unanswered calls", "unansweredCalls"),
      fault("Overruns", "overruns"),
      line.portOverruns > 0 && fault("Gateway overruns", "portOverruns"),
      line.lowLatency !== null && figure("Low latency", line.lowLatency ? "on" : "not taken"),
    );
    this.#devices.element.hidden = !line.devices;
    this.#devices.show(line.devices ?? []);
  }
}

/** @type {(connection: import("./rpc.js").Connection, until: AbortSignal) => HTMLElement[]} */
export function showLines(connection, until) {
  const [summary, problem, list] = [h("p", { className: "summary" }), alertBox(), h("div", { className: "stack" })];
  /** @type {Map<string, LineCard>} */
  let cards = new Map();
  const refresh = async () => {
    /** @type {Line[]} */
    const lines = await connection.operate(".broker", "lines");
    lines.sort((a, b) => Number(!a.problem) - Number(!b.problem));
    const isSameOrder = lines.map(({ line }) => line).join() === [...cards.keys()].join();
    cards = new Map(lines.map(({ line }) => [line, cards.get(line) ?? new LineCard(line)]));
    if (!isSameOrder) fill(list, ...[...cards.values()].map((card) => card.element));
    for (const line of lines) cards.get(line.line)?.show(line);
    const faulty = list.querySelectorAll(".faulty").length;
    if (lines.length === 0) fill(summary, "No serial port or bus is configured.");
    else fill(summary, faulty ? `${faulty} of ${lines.length} with a problem` : "No problems");
  };
  connection.every(1000, until, () => attempt(problem, refresh));
  return [titleRow(h("h1", {}, "Lines"), summary), problem, list];
}
