// How the devices of the fleet are shown, in every view.

import { badge, duration, h } from "./dom.js";

/**
 * @typedef {object} Device
 * @property {string} mountPoint
 * @property {string | null} deviceId
 * @property {boolean} online
 * @property {boolean} flapping
 * @property {number} seconds
 * @property {number} drops
 * @property {number} recentDrops
 * @property {string | null} reason
 * @property {string | null} address
 * @property {string | null} line
 * @property {string | null} name
 * @property {string | null} version
 * @property {string | null} label
 * @property {{id: string, level: number}[]} alerts
 */

/**
 * @typedef {{rows: Device[], matching: number, total: number, online: number, missing: number, flapping: number,
 *   alerting: number}} FleetPage
 */

/** @type {(connection: import("./rpc.js").Connection, query: object) => Promise<FleetPage>} */
export const listFleet = (connection, query) => connection.operate(".broker/fleet", "list", query);

/** @type {(mountPoint: string) => HTMLElement} */
export const deviceLink = (mountPoint) =>
  h(
    "a",
    { href: `/device?path=${encodeURIComponent(mountPoint).replaceAll("%2F", "/")}`, className: "path" },
    mountPoint,
  );

/** @type {(device: Device) => HTMLElement} */
export const nameAndLabel = ({ mountPoint, label }) =>
  h("span", {}, deviceLink(mountPoint), label && h("small", { className: "label" }, label));

/** @type {(device: {online: boolean, flapping?: boolean}) => HTMLElement} */
export function stateBadge({ online, flapping }) {
  if (!online) return badge("missing", "bad");
  return flapping ? badge("flapping", "warn") : badge("online", "good");
}

/** @type {(device: Device) => string} */
export const age = ({ seconds }) => duration(1000 * seconds);

/** @type {(device: Device) => HTMLElement} */
export const alertBadges = ({ alerts }) =>
  h("span", {}, ...alerts.map(({ id, level }) => badge(id, level > 42 ? "bad" : level > 20 ? "warn" : "plain")));
