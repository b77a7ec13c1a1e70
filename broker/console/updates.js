// Uploading a firmware image, and following its rollout. The broker runs it, so the page can be closed.

import { alertBox, attempt, badge, card, field, fill, form, h, input, number, titleRow } from "./dom.js";
import { deviceLink } from "./fleet.js";
import { Listing } from "./listing.js";
import { Table } from "./table.js";

/**
 * @typedef {{mountPoint: string, from: string | null, wave: number | null, state: string, percent: number | null,
 *   detail: string | null}} Target
 */

const NODE = ".broker/update";
const PIECE = 128 * 1024;
/** @type {Record<string, "good" | "bad" | "plain">} */
const TONES = { updated: "good", "up to date": "good", failed: "bad", skipped: "plain", waiting: "plain" };

/** @type {(connection: import("./rpc.js").Connection, file: File) => Promise<void>} */
async function upload(connection, file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  for (let offset = 0; offset === 0 || offset < bytes.length; offset += PIECE) {
    const digits = Array.from(bytes.subarray(offset, offset + PIECE), (byte) => byte.toString(16).padStart(2, "0"));
    await connection.call(NODE, "upload", { cpon: `[${offset},x"${digits.join("")}"]` });
  }
}

/** @type {(connection: import("./rpc.js").Connection, until: AbortSignal) => HTMLElement[]} */
export function showUpdates(connection, until) {
  const [problem, refusal, failure] = [alertBox(), alertBox(), alertBox()];
  const [heading, summary, listing] = [
    h("h2"),
    h("p", { className: "summary" }),
    new Listing("", "Filter", () => refresh()),
  ];
  const image = h("input", { type: "file", required: true });
  const pattern = input({ required: true, placeholder: "plant/*", value: listing.get("pattern") });
  /** @type {Table<Target>} */
  const table = new Table(
    [
      { title: "Device", sort: "mountPoint", show: (row) => deviceLink(row.mountPoint) },
      { title: "Had", sort: "from", show: (row) => row.from ?? "–" },
      { title: "Wave", sort: "wave", show: (row) => String(row.wave ?? "–") },
      { title: "State", sort: "state", show: (row) => badge(row.state, TONES[row.state] ?? "warn") },
      {
        title: "Progress",
        show: (row) => (row.percent === null ? row.detail : h("progress", { max: 100, value: row.percent })),
      },
    ],
    (row) => row.mountPoint,
    "No device matches.",
    listing,
  );
  /** @type {(method: string) => () => unknown} */
  const order = (method) => () => attempt(refusal, () => connection.operate(NODE, method)).then(refresh);
  const start = h("button", { className: "primary", onclick: order("start") }, "Start");
  const stop = h("button", { onclick: order("stop") }, "Stop after these");
  const title = titleRow(heading, summary, listing.search, start, stop);
  const rollout = h("section", { className: "card", hidden: true }, title, failure, table.element, listing.pager);

  const refresh = () =>
    attempt(problem, async () => {
      /** @type {{version: string, phase: string, problem: string | null, devices: Target[]} | null} */
      const status = await connection.operate(NODE, "status");
      rollout.hidden = !status;
      if (!status) return;
      const toDo = status.devices.filter(({ wave }) => wave !== null).length;
      const done = status.devices.filter(({ state }) => state === "updated").length;
      fill(heading, `Version ${status.version}`);
      fill(
        summary,
        status.phase === "planned" ? `${number(toDo)} to update` : `${number(done)} of ${number(toDo)} updated`,
      );
      fill(failure, status.problem);
      start.hidden = status.phase !== "planned" || toDo === 0 || Boolean(status.problem);
      stop.hidden = status.phase !== "running";
      table.show(listing.apply(status.devices));
    });
  const plan = async () => {
    if (image.files?.[0]) await upload(connection, image.files[0]);
    await connection.operate(NODE, "plan", pattern.value);
  };
  connection.every(500, until, refresh);

  const fields = [field("Signed image", image), field("Devices", pattern), h("button", {}, "Check and plan")];
  const advice = h(
    "p",
    { className: "summary" },
    "One device goes first, and the rest follow in waves. Nothing is sent before you start.",
  );
  const chooser = card(
    "New firmware",
    advice,
    form("grid wide", () => attempt(refusal, plan).then(refresh), ...fields),
    refusal,
  );
  return [titleRow(h("h1", {}, "Updates")), problem, chooser, rollout];
}
