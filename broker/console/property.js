// The methods of a node, and the value of a property with the control that sets it.

import { parameterControl } from "./controls.js";
import { alertBox, attempt, code, fill, form, h } from "./dom.js";

/**
 * @typedef {import("./rpc.js").Connection} Connection
 * @typedef {import("./rpc.js").Reply} Reply
 * @typedef {{name: string, param: string, result: string, isSafeToPoll: boolean, hasLargeResult: boolean}} Method
 * @typedef {{methods: Method[], signalsChanges: boolean}} Description
 */

/**
 * A value for people. One that is too large to ask about stays CPON.
 * @type {(connection: Connection, type: string, cpon: string) => Promise<{text: string, editable?: unknown}>}
 */
export async function meaningOf(connection, type, cpon) {
  return cpon.length > 20000 ? { text: cpon } : connection.askAbout(type, { show: cpon }).catch(() => ({ text: cpon }));
}

/** @type {(connection: Connection, path: string, method: Method, node?: string) => Promise<HTMLElement>} */
export async function methodRow(connection, path, { name, param, result }, node) {
  const title = node ? `${node}:${name}` : name;
  const control = await parameterControl(connection, param === "!get" ? "" : param, `Parameter of ${title}`);
  const [answer, problem] = [h("output", { className: "answer" }), alertBox()];
  const call = () => {
    fill(answer);
    attempt(problem, async () => {
      const { cpon } = await connection.call(path, name, await control.argument());
      fill(answer, (await meaningOf(connection, result, cpon)).text);
    });
  };
  const button = h("button", { ariaLabel: `Call ${title}` }, "Call");
  const row = form("inline", call, h("span", { className: "method" }, code(title)), control.element, button);
  return h("li", {}, row, answer, problem);
}

export class Property {
  value = h("output", { className: "value", ariaLive: "off" });
  /** Empty unless it can be set. */
  editor = h("div", { className: "editor" });
  problem = alertBox();
  #connection;
  /** @type {import("./controls.js").Control | undefined} */
  #control;
  /** @type {Reply | undefined} */
  #newest;
  #isAsking = false;
  /** What somebody is typing is not overwritten. */
  #isEdited = false;

  /**
   * `undefined` if the node is no property, or has a value that is too large to show.
   * @type {(connection: Connection, path: string, node: Description, label: string) => Promise<Property | undefined>}
   */
  static async of(connection, path, { methods, signalsChanges }, label) {
    const [getter, setter] = ["get", "set"].map((name) => methods.find((method) => method.name === name));
    if (!getter || getter.hasLargeResult) return undefined;
    const property = new Property(connection, path, getter, signalsChanges);
    if (setter) await property.#addEditor(setter, label);
    return property;
  }

  /**
   * @param {Connection} connection
   * @param {string} path
   * @param {Method} getter
   * @param {boolean} signalsChanges
   */
  constructor(connection, path, getter, signalsChanges) {
    this.#connection = connection;
    this.path = path;
    this.getter = getter;
    this.signalsChanges = signalsChanges;
    if (!getter.isSafeToPoll)
      fill(this.value, h("button", { ariaLabel: `Read ${path}`, onclick: () => this.#ask() }, "Read"));
  }

  /** @type {(setter: Method, label: string) => Promise<void>} */
  async #addEditor(setter, label) {
    const control = await parameterControl(this.#connection, setter.param || "?", label);
    const refusal = alertBox();
    const set = async () => {
      await attempt(refusal, async () => this.#connection.call(this.path, "set", await control.argument()));
      // After a refusal, a switch goes back, and typed text stays to be corrected.
      this.#isEdited = Boolean(refusal.textContent) && !control.isInstant;
      await this.read();
    };
    const button = !control.isInstant && h("button", { className: "primary", ariaLabel: `Set ${this.path}` }, "Set");
    const element = form("inline", set, control.element, button);
    element.oninput = () => {
      this.#isEdited = true;
    };
    if (control.isInstant) element.onchange = set;
    this.#control = control;
    fill(this.editor, element, refusal);
  }

  /**
   * A getter that may be slow or have an effect is called only when somebody asks for that.
   * @returns {Promise<Reply | undefined>}
   */
  async read() {
    return this.getter.isSafeToPoll ? this.#ask() : undefined;
  }

  /** @returns {Promise<Reply | undefined>} */
  async #ask() {
    /** @type {Reply | undefined} */
    let reply;
    await attempt(this.problem, async () => {
      reply = await this.#connection.call(this.path, "get");
      await this.show(reply);
    });
    this.value.classList.toggle("stale", !reply);
    return reply;
  }

  /** @param {import("./rpc.js").Signal} signal */
  isChangedBy({ path, source, signal }) {
    return path === this.path && source === "get" && signal.endsWith("chng");
  }

  /**
   * Of values that come faster than they can be shown, only the newest is.
   * @param {Reply} reply
   */
  async show(reply) {
    this.#newest = reply;
    while (this.#newest && !this.#isAsking) {
      const { cpon } = this.#newest;
      this.#newest = undefined;
      this.#isAsking = true;
      const { text, editable } = await meaningOf(this.#connection, this.getter.result, cpon);
      this.#isAsking = false;
      if (this.value.textContent !== text) fill(this.value, text);
      this.value.classList.toggle("long", text.length > 40);
      if (!this.#isEdited && !this.editor.querySelector("input:focus:not(.switch)")) this.#control?.write(editable);
    }
  }
}
