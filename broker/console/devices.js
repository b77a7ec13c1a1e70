// The fleet. The broker filters, sorts and pages, so thousands cost no more than a hundred.

import { alertBox, attempt, code, fill, h, number, titleRow } from "./dom.js";
import { age, alertBadges, deviceLink, listFleet, nameAndLabel, stateBadge } from "./fleet.js";
import { Listing, PAGE } from "./listing.js";
import { Table } from "./table.js";

/** @typedef {import("./rpc.js").Connection} Connection */

const STATES = /** @type {const} */ (["total", "online", "missing", "flapping", "alerting"]);

/** @type {(connection: Connection, until: AbortSignal) => HTMLElement[]} */
function showFleet(connection, until) {
  const [problem, listing] = [alertBox(), new Listing("", "Filter", () => refresh())];
  /** @type {Table<import("./fleet.js").Device>} */
  const table = new Table(
    [
      { title: "Device", sort: "mountPoint", show: nameAndLabel },
      { title: "State", sort: "online", show: (row) => h("span", {}, stateBadge(row), row.online && alertBadges(row)) },
      { title: "For", sort: "since", show: age },
      { title: "Firmware", sort: "name", show: (row) => row.name ?? "–" },
      { title: "Version", sort: "version", show: (row) => row.version ?? "–" },
      { title: "From", sort: "address", isMinor: true, show: (row) => code(row.address) },
      { title: "Drops", sort: "drops", isNumber: true, isMinor: true, show: (row) => number(row.drops) },
    ],
    (row) => row.mountPoint,
    "No device matches.",
    listing,
  );
  const tabs = STATES.map((state) =>
    h("button", { onclick: () => listing.set("state", state === "total" ? "" : state) }),
  );
  const refresh = () =>
    attempt(problem, async () => {
      const [filter, state] = [listing.get("filter"), listing.get("state")];
      const page = await listFleet(connection, {
        filter,
        state,
        ...listing.order,
        offset: listing.offset,
        limit: PAGE,
      });
      table.show(page.rows);
      listing.showPage(page.rows.length, page.matching);
      STATES.forEach((name, index) => {
        const text = `${name === "total" ? "All" : name[0].toUpperCase() + name.slice(1)} ${number(page[name])}`;
        if (tabs[index].textContent !== text) fill(tabs[index], text);
        tabs[index].ariaPressed = String(name === (state || "total"));
        tabs[index].classList.toggle("bad", index > 1 && page[name] > 0);
      });
    });
  connection.every(1000, until, refresh);

  const title = titleRow(h("h1", {}, "Devices"), h("div", { className: "tabs" }, ...tabs), listing.search);
  return [title, problem, h("section", { className: "card" }, table.element, listing.pager)];
}

/**
 * For a user who is no operator.
 * @type {(connection: Connection, until: AbortSignal) => HTMLElement[]}
 */
function showOwnDevices(connection, until) {
  const [problem, listing] = [alertBox(), new Listing("", "Filter", () => refresh())];
  /** @type {Table<{mountPoint: string, online: boolean}>} */
  const table = new Table(
    [
      { title: "Device", sort: "mountPoint", show: (row) => deviceLink(row.mountPoint) },
      { title: "State", sort: "online", show: (row) => stateBadge(row) },
    ],
    (row) => row.mountPoint,
    "Your roles give you no device that matches.",
    listing,
  );
  const refresh = () =>
    attempt(problem, async () => {
      const own = await connection.operate(".broker/fleet", "own");
      table.show(listing.apply(Object.entries(own).map(([mountPoint, online]) => ({ mountPoint, online }))));
    });
  connection.every(2000, until, refresh);
  const title = titleRow(h("h1", {}, "Your devices"), h("p", { className: "summary" }), listing.search);
  return [title, problem, h("section", { className: "card" }, table.element, listing.pager)];
}

/** @type {(connection: Connection, until: AbortSignal) => HTMLElement[]} */
export const showDevices = (connection, until) =>
  (connection.isOperator ? showFleet : showOwnDevices)(connection, until);
