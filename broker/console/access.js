// Who gets in: devices that wait for approval, and tokens. The view also has users and clients.

import {
  alertBox,
  attempt,
  badge,
  card,
  code,
  duration,
  field,
  fill,
  form,
  h,
  input,
  number,
  titleRow,
} from "./dom.js";
import { Listing } from "./listing.js";
import { clientsCard, usersCard } from "./people.js";
import { Table } from "./table.js";

/**
 * @typedef {import("./rpc.js").Connection} Connection
 * @typedef {{deviceId: string, clientId: number, client: string, waitingSeconds: number, tiedTo: string,
 *   replacesKnown: boolean}} Waiting
 * @typedef {{id: string, kind: string | null, user?: string, roles?: string[], usesLeft?: number | null,
 *   expires: string | null, problem: string | null}} Token
 * @typedef {{key: string, title: string, type?: string, required?: boolean, choices?: string[], hint?: string,
 *   convert?: (text: string) => unknown}} Question
 */

const HOUR = 3600;

/** @type {Question} */
const USER = { key: "user", title: "User", required: true };
/** @type {Question} */
const LIFETIME = {
  key: "lifetime",
  title: "Hours valid",
  type: "number",
  hint: "24",
  convert: (text) => Math.ceil(HOUR * Number(text)),
};
/** @type {(text: string) => object} */
const pairs = (text) => Object.fromEntries(text.split(",").map((pair) => pair.trim().split(/=(.*)/).slice(0, 2)));

/** @type {Record<string, Question[]>} */
const QUESTIONS = {
  enrol: [
    { key: "role", title: "Role", required: true },
    { key: "count", title: "Devices", type: "number", hint: "any number", convert: Number },
    { key: "validTo", title: "Valid until", type: "datetime-local", convert: (text) => new Date(text) },
    { key: "managed", title: "Its devices go with it", choices: ["no", "yes"], convert: (text) => text === "yes" },
  ],
  jwt: [
    USER,
    { key: "rpat", title: "Reads paths matching", hint: "^plant/" },
    { key: "wpat", title: "Writes paths matching" },
    { key: "role", title: "Role" },
    LIFETIME,
  ],
  sealed: [
    { key: "access", title: "Access", choices: ["read", "write"] },
    { key: "application", title: "Application", required: true },
    { key: "owner", title: "Owner", required: true, hint: "UUID" },
    { key: "labels", title: "Labels", hint: "site=north, floor=2", convert: pairs },
    LIFETIME,
  ],
  "shared-key": [USER],
};

/** @type {(choices: string[]) => HTMLSelectElement} */
const select = (choices) => h("select", {}, ...choices.map((choice) => h("option", {}, choice)));

/** @type {(value: unknown) => string} */
const toCpon = (value) => (value instanceof Date ? `d"${value.toISOString()}"` : JSON.stringify(value));

/** @type {(connection: Connection, until: AbortSignal) => HTMLElement} */
function quarantineCard(connection, until) {
  const [problem, refusal] = [alertBox(), alertBox()];
  /** @type {(row: Waiting, text: string) => HTMLElement} */
  const decision = (row, text) => {
    const decide = () => connection.operate(".broker/quarantine", text.toLowerCase(), [row.deviceId, row.clientId]);
    const onclick = () => attempt(refusal, decide).then(refresh);
    return h(
      "button",
      { className: text === "Approve" ? "primary" : "", ariaLabel: `${text} ${row.deviceId}`, onclick },
      text,
    );
  };
  /** @type {Table<Waiting>} */
  const table = new Table(
    [
      {
        title: "Device ID",
        show: (row) => h("span", {}, row.deviceId, row.replacesKnown && badge("replaces a known device", "warn")),
      },
      { title: "From", show: (row) => code(row.client) },
      { title: "Waiting", show: (row) => duration(1000 * row.waitingSeconds) },
      { title: "Tied to", show: (row) => `its ${row.tiedTo}` },
      {
        title: "Decision",
        isNumber: true,
        show: (row) => h("span", { className: "actions" }, decision(row, "Approve"), decision(row, "Reject")),
      },
    ],
    (row) => row.clientId,
    "No device is waiting.",
  );
  /** @type {Waiting[]} */
  let beyondDoubt = [];
  const approveAll = async () => {
    const devices = beyondDoubt;
    if (!confirm(`Approve ${devices.length} devices?`)) return;
    for (const row of devices) await connection.operate(".broker/quarantine", "approve", [row.deviceId, row.clientId]);
  };
  const all = h(
    "button",
    { hidden: true, onclick: () => attempt(refusal, approveAll).then(refresh) },
    "Approve all new ones",
  );
  const refresh = () =>
    attempt(problem, async () => {
      /** @type {Waiting[]} */
      const rows = await connection.operate(".broker/quarantine", "list");
      // A device with the ID of another may be an impostor.
      beyondDoubt = rows.filter(
        (row) => !row.replacesKnown && rows.every((it) => it === row || it.deviceId !== row.deviceId),
      );
      all.hidden = beyondDoubt.length < 2;
      table.show(rows);
    });
  connection.every(1000, until, refresh);
  const title = titleRow(h("h2", {}, "Waiting for approval"), h("p", { className: "summary" }), all);
  return h("section", { className: "card" }, title, problem, refusal, table.element);
}

/** @type {(connection: Connection, onCreated: () => void) => HTMLElement} */
function creationCard(connection, onCreated) {
  const [kind, fields, problem, made] = [
    select(Object.keys(QUESTIONS)),
    h("div", { className: "contents" }),
    alertBox(),
    h("div"),
  ];
  /** @type {[Question, HTMLInputElement | HTMLSelectElement][]} */
  let controls = [];
  const ask = () => {
    controls = QUESTIONS[kind.value].map((question) => {
      const { choices, type = "text", required = false, hint = "" } = question;
      return [question, choices ? select(choices) : input({ type, required, placeholder: hint, step: "any" })];
    });
    fill(fields, ...controls.map(([question, control]) => field(question.title, control)));
  };
  const create = async () => {
    fill(made);
    const given = controls.filter(([, control]) => control.value);
    const entries = given.map(([{ key, convert = String }, { value }]) => `"${key}":${toCpon(convert(value))}`);
    const { result } = await connection.call(".broker/tokens", "create", {
      cpon: `{"kind":"${kind.value}",${entries}}`,
    });
    const token = input({ value: result, readOnly: true });
    fill(made, field("The new token. Copy it now: it is not shown again.", token));
    token.focus();
    token.select();
    onCreated();
  };
  kind.onchange = ask;
  ask();
  const submit = h("button", { className: "primary" }, "Create");
  return card(
    "New token",
    form("grid", () => attempt(problem, create), field("Kind", kind), fields, submit),
    problem,
    made,
  );
}

/** @type {(connection: Connection, until: AbortSignal) => HTMLElement[]} */
export function showAccess(connection, until) {
  const [problem, refusal, note] = [alertBox(), alertBox(), h("p", { className: "summary" })];
  const listing = new Listing("token-", "Filter tokens", () => draw());
  const revoke = (/** @type {Token} */ { id }) => {
    if (!confirm(`Revoke the token ${id}? Its sessions end at once.`)) return;
    attempt(refusal, () => connection.operate(".broker/tokens", "revoke", id)).then(refresh);
  };
  /** @type {Table<Token>} */
  const table = new Table(
    [
      { title: "ID", show: (row) => code(row.id) },
      { title: "Kind", sort: "kind", show: (row) => row.kind ?? "–" },
      { title: "For", sort: "user", show: (row) => row.user ?? (row.roles ? `role ${row.roles.join(", ")}` : "–") },
      { title: "Uses left", show: (row) => (typeof row.usesLeft === "number" ? number(row.usesLeft) : "–") },
      {
        title: "Expires",
        sort: "expires",
        show: (row) =>
          row.expires ? new Date(row.expires).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }) : "never",
      },
      {
        title: "State",
        show: (row) =>
          badge(
            row.problem?.replace(/^the .*?token (is|has been|has) /, "") ?? "valid",
            row.problem ? "plain" : "good",
          ),
      },
      {
        title: "Action",
        isNumber: true,
        show: (row) =>
          row.problem?.endsWith("revoked")
            ? "–"
            : h("button", { ariaLabel: `Revoke ${row.id}`, onclick: () => revoke(row) }, "Revoke"),
      },
    ],
    (row) => row.id,
    "There is no such token.",
    listing,
  );
  /** @type {Token[]} */
  let tokens = [];
  const draw = () => table.show(listing.apply(tokens));
  const refresh = () =>
    attempt(problem, async () => {
      tokens = await connection.operate(".broker/tokens", "list");
      draw();
    });
  connection.every(10000, until, refresh);

  const title = titleRow(h("h2", {}, "Tokens"), note, listing.search);
  const list = h("section", { className: "card" }, title, problem, refusal, table.element, listing.pager);
  const cards = h(
    "div",
    { className: "stack" },
    quarantineCard(connection, until),
    usersCard(connection, until),
    creationCard(connection, refresh),
    list,
    clientsCard(connection, until),
  );
  return [titleRow(h("h1", {}, "Access")), cards];
}
