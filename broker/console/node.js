// One node: its value, its methods and its signals.

import { alertBox, attempt, badge, card, code, fill, h, titleRow } from "./dom.js";
import { historyCard } from "./history.js";
import { Plot } from "./plot.js";
import { meaningOf, methodRow, Property } from "./property.js";
import { join, literally } from "./rpc.js";
import { Table } from "./table.js";

/** @typedef {import("./rpc.js").Connection} Connection */

const KEPT_SIGNALS = 50;

/** @type {(connection: Connection, property: Property, until: AbortSignal) => HTMLElement} */
function valueCard(connection, property, until) {
  const plot = new Plot();
  const note = (/** @type {import("./rpc.js").Reply | undefined} */ reply) =>
    plot.add(typeof reply?.result === "number" ? reply.result : null);
  const read = async () => {
    if (property.getter.isSafeToPoll) note(await property.read());
  };
  const hear = (/** @type {import("./rpc.js").Signal} */ signal) => {
    // The device may have left or come back.
    if (signal.signal === "lsmod" && property.path.startsWith(join(signal.path, ""))) read();
    if (!property.isChangedBy(signal)) return;
    property.show(signal);
    note(signal);
  };
  connection.every(property.signalsChanges ? 10000 : 2000, until, read);
  connection.every(1000, until, () => plot.draw());
  connection.subscribe(`${literally(property.path)}:get:*chng`, hear, until);
  connection.subscribe("**:ls:lsmod", () => {}, until);
  return card("Value", property.value, property.problem, plot.element, property.editor);
}

/** @type {(connection: Connection, path: string, until: AbortSignal) => HTMLElement} */
function signalsCard(connection, path, until) {
  /** @typedef {import("./rpc.js").Signal & {at: Date, text?: string}} Heard */
  /** @type {Table<Heard>} */
  const table = new Table(
    [
      { title: "Time", show: (row) => row.at.toLocaleTimeString("en-GB") },
      { title: "Path", show: (row) => code(row.path) },
      { title: "Signal", show: (row) => badge(row.signal, "plain") },
      { title: "Value", show: (row) => code(row.text ?? row.cpon) },
    ],
    (row) => row,
    "No signal yet.",
  );
  const watch = h("button", {}, "Watch");
  /** @type {AbortController | undefined} */
  let watching;
  watch.onclick = () => {
    watching?.abort();
    watching = watching ? undefined : new AbortController();
    fill(watch, watching ? "Stop" : "Watch");
    if (!watching) return;
    /** @type {Heard[]} */
    let heard = [];
    const hear = (/** @type {import("./rpc.js").Signal} */ signal) => {
      const isBelow = `${signal.path}/`.startsWith(join(path, ""));
      if (isBelow) heard = [{ ...signal, at: new Date() }, ...heard].slice(0, KEPT_SIGNALS);
    };
    const stop = AbortSignal.any([until, watching.signal]);
    connection.subscribe(`${join(literally(path), "**")}:*:*`, hear, stop);
    /** @type {Map<string, import("./property.js").Method[]>} */
    const known = new Map();
    connection.every(250, stop, async () => {
      const rows = heard;
      for (const row of rows.filter(({ text }) => text === undefined)) {
        if (!known.has(row.path)) {
          const node = await connection.describe(row.path).catch(() => undefined);
          known.set(row.path, node?.methods ?? []);
        }
        const source = known.get(row.path)?.find(({ name }) => name === row.source && row.signal.endsWith("chng"));
        row.text = (await meaningOf(connection, source?.result ?? "", row.cpon)).text;
      }
      table.show(rows);
    });
  };
  const title = titleRow(h("h2", {}, "Signals"), h("p", { className: "summary" }, "from here and below"), watch);
  return h("section", { className: "card" }, title, table.element);
}

/** @type {(connection: Connection, path: string, until: AbortSignal) => HTMLElement[]} */
export function showNode(connection, path, until) {
  const [problem, cards, described] = [alertBox(), h("div", { className: "stack" }), new AbortController()];
  const describe = async () => {
    const node = await connection.describe(path);
    const property = await Property.of(connection, path, node, "New value");
    const rows = await Promise.all(node.methods.map((method) => methodRow(connection, path, method)));
    described.abort();
    fill(
      cards,
      property && valueCard(connection, property, until),
      property && historyCard(connection, path, until),
      rows.length > 0 && card("Methods", h("ul", { className: "methods" }, ...rows)),
      signalsCard(connection, path, until),
    );
  };
  // Until it works: the device may be just about to log in.
  connection.every(2000, AbortSignal.any([until, described.signal]), () => attempt(problem, describe));
  return [h("h2", { className: "path heading" }, path || "root"), problem, cards];
}
