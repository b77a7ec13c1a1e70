// Users, and the clients that are logged in.

import { alertBox, attempt, code, duration, field, form, h, input, titleRow } from "./dom.js";
import { deviceLink } from "./fleet.js";
import { Listing, PAGE } from "./listing.js";
import { Table } from "./table.js";

/** @typedef {import("./rpc.js").Connection} Connection */

/** @type {(title: string, listing: Listing, ...parts: HTMLElement[]) => HTMLElement} */
function listCard(title, listing, ...parts) {
  const heading = titleRow(h("h2", {}, title), h("p", { className: "summary" }), listing.search);
  return h("section", { className: "card" }, heading, ...parts, listing.pager);
}

/** @type {(connection: Connection, until: AbortSignal) => HTMLElement} */
export function usersCard(connection, until) {
  const [problem, refusal, listing] = [alertBox(), alertBox(), new Listing("user-", "Filter users", () => refresh())];
  const [name, roles] = [input({ required: true }), input({ placeholder: "operator, viewer" })];
  const password = input({ required: true, type: "password", autocomplete: "new-password" });
  /** @type {(method: string, param: unknown) => Promise<void>} */
  const change = (method, param) =>
    attempt(refusal, () => connection.operate(".broker/users", method, param)).then(refresh);
  /** @type {(user: string) => HTMLElement} */
  const actions = (user) => {
    const choose = () => {
      name.value = user;
      password.focus();
    };
    const remove = () => confirm(`Remove the user ${user}? Its sessions end at once.`) && change("remove", user);
    return h(
      "span",
      { className: "actions" },
      h("button", { ariaLabel: `New password for ${user}`, onclick: choose }, "New password"),
      h("button", { ariaLabel: `Remove ${user}`, onclick: remove }, "Remove"),
    );
  };
  /** @type {Table<{name: string, roles: string[], source: string}>} */
  const table = new Table(
    [
      { title: "Name", sort: "name", show: (row) => row.name },
      { title: "Roles", sort: "roles", show: (row) => row.roles.join(", ") },
      {
        title: "Change",
        isNumber: true,
        show: (row) => (row.source === "state" ? actions(row.name) : `in the ${row.source}`),
      },
    ],
    (row) => `${row.name} ${row.source}`,
    "No user matches.",
    listing,
  );
  /** @type {{name: string, roles: string[], source: string}[]} */
  let users = [];
  const refresh = () =>
    attempt(problem, async () => {
      users = await connection.operate(".broker/users", "list");
      table.show(listing.apply(users));
    });
  const save = async () => {
    const [user, role] = [{ name: name.value, password: password.value }, roles.value.split(/[\s,]+/).filter(Boolean)];
    const exists = users.some((other) => other.name === user.name);
    await (exists && role.length === 0 ? change("setPassword", user) : change("add", { ...user, role }));
    if (!refusal.textContent) editor.reset();
  };
  const fields = [field("Name", name), field("Its password", password), field("Its roles", roles)];
  const editor = form("grid", save, ...fields, h("button", {}, "Save"));
  connection.every(10000, until, refresh);
  return listCard("Users", listing, problem, table.element, editor, refusal);
}

/** @type {(connection: Connection, until: AbortSignal) => HTMLElement} */
export function clientsCard(connection, until) {
  const [problem, refusal, listing] = [
    alertBox(),
    alertBox(),
    new Listing("client-", "Filter clients", () => refresh()),
  ];
  /** @type {(id: number) => HTMLElement} */
  const disconnect = (id) => {
    const work = () => connection.operate(".broker", "disconnectClient", id);
    const onclick = () =>
      confirm(`Disconnect client ${id}? It may log in again.`) && attempt(refusal, work).then(refresh);
    return h("button", { ariaLabel: `Disconnect client ${id}`, onclick }, "Disconnect");
  };
  /** @type {Table<{clientId: number, userName: string, client: string, mountPoint: string | null, idleTime: number}>} */
  const table = new Table(
    [
      { title: "Logged in as", sort: "userName", show: (row) => row.userName },
      { title: "From", sort: "client", show: (row) => code(row.client) },
      { title: "Mounted at", sort: "mountPoint", show: (row) => (row.mountPoint ? deviceLink(row.mountPoint) : "–") },
      { title: "Silent for", sort: "idleTime", isMinor: true, show: (row) => duration(row.idleTime) },
      { title: "Action", isNumber: true, show: (row) => disconnect(row.clientId) },
    ],
    (row) => row.clientId,
    "No client matches.",
    listing,
  );
  const refresh = () =>
    attempt(problem, async () => {
      const query = { filter: listing.get("filter"), offset: listing.offset, limit: PAGE, ...listing.order };
      const page = await connection.operate(".broker", "findClients", query);
      table.show(page.rows);
      listing.showPage(page.rows.length, page.matching);
    });
  connection.every(2000, until, refresh);
  return listCard("Clients", listing, problem, refusal, table.element);
}
