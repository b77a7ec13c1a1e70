// One device: what is known of it, all its values live, and what can be done to it.

import { alertBox, attempt, card, code, fill, form, h, input, nodeUrl, number, titleRow } from "./dom.js";
import { age, alertBadges, listFleet, stateBadge } from "./fleet.js";
import { methodRow, Property } from "./property.js";
import { join, literally } from "./rpc.js";

/** @typedef {import("./rpc.js").Connection} Connection */

const OF_FILES = ["stat", "size", "crc", "sha1", "read", "write", "truncate", "append"];

class Contents {
  values = h("ul", { className: "values" });
  commands = h("ul", { className: "methods" });
  note = h("p", { className: "summary" });
  /** @type {Property[]} */
  properties = [];

  /** @type {(connection: Connection, root: string, until: AbortSignal) => Promise<void>} */
  async explore(connection, root, until) {
    this.properties = [];
    fill(this.values);
    fill(this.commands);
    let hasMore = false;
    for await (const { path, isCutShort } of connection.walk(root)) {
      if (until.aborted) return;
      hasMore = isCutShort;
      await this.#add(connection, path, path.slice(root.length + 1)).catch(() => {});
    }
    const isEmpty = this.properties.length === 0;
    fill(
      this.note,
      hasMore ? "It has more nodes, which the tree shows." : isEmpty && "It has no values that you may read.",
    );
  }

  /** @type {(connection: Connection, path: string, name: string) => Promise<void>} */
  async #add(connection, path, name) {
    const node = await connection.describe(path);
    const { methods } = node;
    const property = await Property.of(connection, path, node, `New ${name}`);
    if (property) {
      this.properties.push(property);
      const link = h("a", { href: nodeUrl(path), className: "path" }, name || "value");
      this.values.append(h("li", {}, link, property.value, property.editor, property.problem));
      await property.read();
    }
    const isFile = methods.some((method) => method.name === "stat");
    const isCommand = (/** @type {{name: string}} */ it) =>
      !["get", "set", ...(isFile ? OF_FILES : [])].includes(it.name);
    for (const method of methods.filter(isCommand))
      this.commands.append(await methodRow(connection, path, method, name));
  }
}

/** @type {(connection: Connection, path: string, refresh: () => unknown) => {element: HTMLElement, show: (device: import("./fleet.js").Device) => void}} */
function factsCard(connection, path, refresh) {
  const [facts, problem] = [h("dl", { className: "facts" }), alertBox()];
  const label = input({ ariaLabel: "Label", placeholder: "A label, such as where it is", maxLength: 100 });
  /** @type {(text: string, question: string, work: () => Promise<unknown>) => HTMLButtonElement} */
  const action = (text, question, work) =>
    h("button", { onclick: () => confirm(question) && attempt(problem, work).then(refresh) }, text);
  const restart = action("Restart", `Restart ${path}?`, () => connection.operate(`${path}/.device`, "reset"));
  const disconnect = action("Disconnect", `Disconnect ${path}? It may log in again.`, async () => {
    const client = await connection.operate(".broker", "mountedClientInfo", path);
    await connection.operate(".broker", "disconnectClient", client?.clientId);
  });
  const forget = action("Forget", `Forget ${path}, with its label?`, async () => {
    await connection.operate(".broker/fleet", "forget", path);
    history.replaceState(null, "", "/devices");
    dispatchEvent(new PopStateEvent("popstate"));
  });
  const update = h("a", { href: `/updates?pattern=${encodeURIComponent(path)}` }, "Update firmware");
  const save = () =>
    attempt(problem, () => connection.operate(".broker/fleet", "label", [path, label.value])).then(refresh);

  const show = (/** @type {import("./fleet.js").Device} */ device) => {
    /** @type {[string, import("./dom.js").Child][]} */
    const rows = [
      [device.online ? "Online for" : "Missing for", age(device)],
      ["Alerts", device.online && device.alerts.length > 0 && alertBadges(device)],
      ["Firmware", device.name],
      ["Version", device.version],
      ["Device ID", device.deviceId],
      ["Link", code(device.address)],
      ["Drops", `${number(device.drops)}, and ${number(device.recentDrops)} in the last hour`],
      ["Why it last left", device.reason],
    ];
    fill(facts, ...rows.flatMap(([title, value]) => (value ? [h("dt", {}, title), h("dd", {}, value)] : [])));
    label.defaultValue = device.label ?? "";
    for (const element of [restart, disconnect, update]) element.hidden = !device.online;
    forget.hidden = device.online;
  };
  const actions = h("div", { className: "actions start" }, restart, disconnect, forget, update);
  return {
    element: card("About", facts, form("inline", save, label, h("button", {}, "Save")), actions, problem),
    show,
  };
}

/** @type {(connection: Connection, until: AbortSignal) => HTMLElement[]} */
export function showDevice(connection, until) {
  const path = new URLSearchParams(location.search).get("path") ?? "";
  const [problem, state, label, contents] = [alertBox(), h("span"), h("p", { className: "summary" }), new Contents()];
  const facts = factsCard(connection, path, () => refresh());
  /** The connection for which the values are shown, or 0. */
  let explored = 0;
  let isOnline = false;

  const refresh = () =>
    attempt(problem, async () => {
      const device = connection.isOperator ? (await listFleet(connection, { mountPoint: path })).rows[0] : undefined;
      const online = device?.online ?? (await connection.operate(".broker/fleet", "own"))[path];
      if (online === undefined) throw new Error("No device that you may see has been mounted there.");
      isOnline = online;
      if (!online) explored = 0;
      if (device) facts.show(device);
      fill(state, stateBadge(device ?? { online }));
      fill(label, device?.label);
      for (const list of [contents.values, contents.commands]) list.classList.toggle("stale", !online);
      if (!online && contents.properties.length === 0) fill(contents.note, "They are shown when the device is back.");
    });
  const [failure, isQuiet] = [alertBox(), (/** @type {Property} */ it) => !it.signalsChanges];
  const explore = async () => {
    if (!isOnline || explored === connection.generation) return;
    await contents.explore(connection, path, until);
    explored = connection.generation;
  };
  connection.every(1000, until, refresh);
  connection.every(200, until, () => attempt(failure, explore).then(() => pauseAfter(failure)));
  connection.every(5000, until, async () => {
    for (const property of contents.properties.filter(isQuiet)) if (isOnline && !until.aborted) await property.read();
  });
  const hear = (/** @type {import("./rpc.js").Signal} */ signal) =>
    contents.properties.find((property) => property.isChangedBy(signal))?.show(signal);
  connection.subscribe(`${join(literally(path), "**")}:get:*chng`, hear, until);

  const title = titleRow(
    h("h1", { className: "path" }, path),
    state,
    label,
    h("a", { href: nodeUrl(path) }, "Open in the tree"),
  );
  const own = h(
    "div",
    { className: "stack" },
    card("Values", failure, contents.values, contents.note),
    card("Commands", contents.commands),
  );
  return [title, problem, connection.isOperator ? h("div", { className: "sided" }, own, facts.element) : own];
}

/** @type {(problem: HTMLElement) => Promise<void>} */
const pauseAfter = (problem) => new Promise((resolve) => setTimeout(resolve, problem.textContent ? 3000 : 0));
