// A number over hours or months, from the broker's history, and its records as a file.

import { alertBox, attempt, fill, h, titleRow } from "./dom.js";
import { Plot } from "./plot.js";

/** @typedef {import("./rpc.js").Connection} Connection */

const HOUR = 3600000;
const SPANS = {
  "10 min": HOUR / 6,
  Hour: HOUR,
  Day: 24 * HOUR,
  Week: 168 * HOUR,
  Month: 744 * HOUR,
  Year: 8784 * HOUR,
};
/** A spreadsheet takes about so many rows. */
const MOST_EXPORTED = 1000000;

/** @type {(millis: number) => string} */
const cponTime = (millis) => `d"${new Date(millis).toISOString()}"`;

/**
 * A spreadsheet would take text that starts like a formula for one.
 * @type {(value: unknown) => string}
 */
function csvCell(value) {
  if (typeof value === "number") return String(value);
  const text = typeof value === "string" ? value : JSON.stringify(value ?? null);
  return `"${text.replace(/(^|;)(?=\s*[=+\-@＝＋－＠])/g, "$1'").replaceAll('"', '""')}"`;
}

/** @type {(connection: Connection, path: string, since: number, until: number) => Promise<void>} */
async function download(connection, path, since, until) {
  const lines = ["time,value\n"];
  for (let from = since; ; ) {
    const { result } = await connection.call(`.history/${path}`, "getLog", {
      cpon: `i{1:${cponTime(from)},2:${cponTime(until)},4:":get:*chng"}`,
    });
    if (result.length === 0) break;
    for (const record of result) lines.push(`${record[1]},${csvCell(record[6])}\n`);
    if (lines.length > MOST_EXPORTED)
      throw new Error("That is over a million rows; choose less, or use shvhub history --csv.");
    from = Date.parse(result.at(-1)[1]);
  }
  const href = URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
  h("a", { href, download: `${path.replace(/[^\w-]/g, "_")}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

/**
 * It is hidden if the broker keeps no history.
 * @type {(connection: Connection, path: string, until: AbortSignal) => HTMLElement}
 */
export function historyCard(connection, path, until) {
  const [plot, problem, note] = [new Plot(), alertBox(), h("p", { className: "summary" })];
  let [span, from, to] = [HOUR, 0, 0];
  const draw = async () => {
    for (const [index, length] of Object.values(SPANS).entries()) tabs[index].ariaPressed = String(length === span);
    to = Date.parse((await connection.call(".app", "date")).result);
    from = to - span;
    const reply = await connection
      .call(`.history/${path}`, "getPlot", { cpon: `i{1:${cponTime(from)},3:400}` })
      .catch((error) => {
        if (!error.isNotFound) throw error;
      });
    element.hidden = !reply;
    /** @type {[string, number | null][]} */
    const points = reply?.result ?? [];
    const labels = [from, (from + to) / 2, to].map((at) =>
      new Date(at).toLocaleString([], { dateStyle: "medium", timeStyle: "short" }),
    );
    plot.show(
      points.map(([time, value]) => ({ at: Date.parse(time), value })),
      from,
      to,
      labels,
    );
    fill(note, plot.element.hidden && "No number was recorded in that time.");
  };
  const tabs = Object.entries(SPANS).map(([name, length]) => {
    const onclick = () => {
      span = length;
      attempt(problem, draw);
    };
    return h("button", { onclick }, name);
  });
  const save = h(
    "button",
    { onclick: () => attempt(problem, () => download(connection, path, from, to)) },
    "Export CSV",
  );
  const title = titleRow(h("h2", {}, "History"), h("div", { className: "tabs" }, ...tabs), save);
  const element = h("section", { className: "card history", hidden: true }, title, problem, plot.element, note);
  connection.every(15000, until, async () => {
    // A long span takes the broker a while, and hardly changes.
    if (to === 0 || span <= HOUR) await attempt(problem, draw);
  });
  return element;
}
