// What needs attention.

import { alertBox, attempt, badge, code, duration, fill, h, number, titleRow } from "./dom.js";
import { age, alertBadges, listFleet, nameAndLabel } from "./fleet.js";
import { Table } from "./table.js";

/** @typedef {import("./fleet.js").Device} Device */

const SHOWN = 6;

/**
 * A card that is there only while it has rows.
 * @template Row
 */
class Concern {
  #count = h("span");
  #more = h("a", { className: "more" });
  #table;

  /**
   * @param {string} title
   * @param {string} address The view that has more.
   * @param {import("./table.js").Column<Row>[]} columns
   * @param {(row: Row) => unknown} keyOf
   */
  constructor(title, address, columns, keyOf) {
    this.#table = new Table(columns, keyOf, "");
    this.#more.href = address;
    const heading = titleRow(h("h2", {}, title), this.#count, address && this.#more);
    this.element = h("section", { className: "card", hidden: true }, heading, this.#table.element);
  }

  /** @type {(rows: Row[], total?: number) => void} */
  show(rows, total = rows.length) {
    this.element.hidden = total === 0;
    fill(this.#count, badge(number(total), "bad"));
    const text = total > SHOWN ? `Show all ${number(total)}` : "Open";
    if (this.#more.textContent !== text) fill(this.#more, text);
    this.#table.show(rows.slice(0, SHOWN));
  }
}

/** @type {(title: string, state: string, columns: import("./table.js").Column<Device>[]) => Concern<Device>} */
const devicesThatAre = (title, state, columns) =>
  new Concern(
    title,
    `/devices?state=${state}`,
    [{ title: "Device", show: nameAndLabel }, ...columns],
    (row) => row.mountPoint,
  );

/** @type {(title: string, address: string) => Concern<{name: string, problem: string}>} */
const failingParts = (title, address) =>
  new Concern(
    title,
    address,
    [
      { title: "Name", show: (row) => code(row.name) },
      { title: "Problem", show: (row) => row.problem },
    ],
    (row) => row.name,
  );

/** @type {(title: string, address: string) => {element: HTMLElement, show: (text: string, isBad: boolean) => void}} */
function tile(title, address) {
  const figure = h("strong", {}, "–");
  const show = (/** @type {string} */ text, /** @type {boolean} */ isBad) => {
    Object.assign(figure, { textContent: text, className: isBad ? "bad" : "" });
  };
  return { element: h("a", { className: "card tile", href: address }, figure, h("span", {}, title)), show };
}

function makeConcerns() {
  return {
    missing: devicesThatAre("Missing devices", "missing", [
      { title: "For", show: age },
      { title: "Why it left", show: (row) => row.reason ?? "–" },
    ]),
    alerting: devicesThatAre("Devices with alerts", "alerting", [{ title: "Alerts", show: alertBadges }]),
    flapping: devicesThatAre("Flapping devices", "flapping", [
      { title: "Last hour", show: (row) => `${row.recentDrops} drops` },
      { title: "Why it last left", show: (row) => row.reason ?? "–" },
    ]),
    lines: failingParts("Lines with a problem", "/lines"),
    others: failingParts("Uplinks, listeners and services", ""),
    /** @type {Concern<{deviceId: string, clientId: number, client: string}>} */
    waiting: new Concern(
      "Waiting for approval",
      "/access",
      [
        { title: "Device ID", show: (row) => row.deviceId },
        { title: "From", show: (row) => code(row.client) },
      ],
      (row) => row.clientId,
    ),
    /** @type {Concern<{user: string | null, from: string, cause: string, count: number, secondsAgo: number}>} */
    refusals: new Concern(
      "Refused logins in the last hour",
      "",
      [
        { title: "User", show: (row) => row.user ?? "–" },
        { title: "From", show: (row) => code(row.from) },
        { title: "Cause", show: (row) => (row.count > 1 ? `${row.cause} (${number(row.count)} times)` : row.cause) },
        { title: "Last", isNumber: true, show: (row) => `${duration(1000 * row.secondsAgo)} ago` },
      ],
      (row) => JSON.stringify([row.user, row.from, row.cause]),
    ),
  };
}

/** @type {(connection: import("./rpc.js").Connection, until: AbortSignal) => HTMLElement[]} */
export function showOverview(connection, until) {
  const [problem, storage, concerns] = [alertBox(), alertBox(), makeConcerns()];
  const calm = h("p", { className: "card calm", hidden: true }, "Nothing needs attention.");
  const tiles = {
    online: tile("devices online", "/devices"),
    missing: tile("missing", "/devices?state=missing"),
    alerting: tile("with alerts", "/devices?state=alerting"),
    flapping: tile("flapping", "/devices?state=flapping"),
  };
  const refresh = async () => {
    for (const state of /** @type {const} */ (["missing", "alerting", "flapping"])) {
      const page = await listFleet(connection, { state, sort: "since", limit: SHOWN });
      concerns[state].show(page.rows, page.matching);
      tiles[state].show(number(page.matching), page.matching > 0);
      tiles.online.show(`${number(page.online)} of ${number(page.total)}`, false);
    }
    const status = await connection.operate(".broker", "status");
    const isFailing = (/** @type {{problem: string | null, state?: string}} */ it) =>
      it.problem && it.state !== "released";
    concerns.lines.show(status.lines.filter(isFailing));
    concerns.others.show([...status.uplinks, ...status.listeners, ...status.services].filter(isFailing));
    concerns.refusals.show(status.refusals.filter((/** @type {{secondsAgo: number}} */ it) => it.secondsAgo < 3600));
    concerns.waiting.show(await connection.operate(".broker/quarantine", "list").catch(() => []));
    fill(
      storage,
      status.problems.find((/** @type {string} */ it) => it.startsWith("the state cannot be written")),
    );
    calm.hidden = Boolean(storage.textContent) || Object.values(concerns).some(({ element }) => !element.hidden);
  };
  connection.every(1500, until, () => attempt(problem, refresh));
  return [
    titleRow(h("h1", {}, "Overview")),
    problem,
    storage,
    h("div", { className: "tiles" }, ...Object.values(tiles).map(({ element }) => element)),
    calm,
    h("div", { className: "columns" }, ...Object.values(concerns).map(({ element }) => element)),
  ];
}
