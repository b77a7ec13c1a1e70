// Form controls for a type. The broker parses its description, and reads what the controls hold.

import { field, h, input } from "./dom.js";

/**
 * @typedef {object} Outline
 * @property {string} kind
 * @property {(number | null)[]} [limits]
 * @property {number | null} [places]
 * @property {string} [unit]
 * @property {[number, string][]} [names]
 * @property {{name: string, type: Outline}[]} [fields]
 * @property {Outline[]} [choices]
 */

/**
 * @typedef {object} Control
 * @property {HTMLElement} element
 * @property {() => unknown} read
 * @property {(editable: any) => void} write
 * @property {boolean} [isInstant] One click makes a whole value, so it needs no button.
 */

/** @type {(label: string) => Control} */
function switchControl(label) {
  const element = h("input", { type: "checkbox", role: "switch", className: "switch", ariaLabel: label });
  const write = (/** @type {unknown} */ editable) => {
    element.checked = editable === "true";
  };
  return { element, read: () => String(element.checked), write, isInstant: true };
}

/** @type {(control: HTMLInputElement | HTMLSelectElement, isOptional: boolean) => Control} */
function valueControl(control, isOptional) {
  const write = (/** @type {unknown} */ editable) => {
    control.value = typeof editable === "string" && !(isOptional && editable === "null") ? editable : "";
  };
  return { element: control, read: () => (isOptional && !control.value ? null : control.value), write };
}

/** @type {(names: string[], label: string, isOptional: boolean) => Control} */
function selectControl(names, label, isOptional) {
  const options = (isOptional ? ["", ...names] : names).map((name) => h("option", { value: name }, name));
  return { ...valueControl(h("select", { ariaLabel: label }, ...options), isOptional), isInstant: true };
}

/**
 * Where the browser's language has a decimal point, its number field drops a comma, and 1,5 would be sent as 15.
 * @type {(number: HTMLInputElement) => void}
 */
function refuseDroppedCommas(number) {
  number.addEventListener("beforeinput", ({ data }) => {
    if (data?.includes(",")) number.setCustomValidity("Empty the field, and use a decimal point.");
  });
  number.addEventListener("input", (event) => {
    const hasTakenComma = event instanceof InputEvent && event.data?.includes(",");
    if (hasTakenComma || !number.value) number.setCustomValidity("");
  });
}

/**
 * A field of one line drops line breaks, so in a text that has some, signs stand for them.
 * @type {(label: string, hint: string, isOptional: boolean) => Control}
 */
function textControl(label, hint, isOptional) {
  const { element, read, write } = valueControl(input({ ariaLabel: label, placeholder: hint }), isOptional);
  let hasBreaks = false;
  return {
    element,
    read: () => (hasBreaks && read() !== null ? String(read()).replaceAll("␊", "\n").replaceAll("␍", "\r") : read()),
    write: (editable) => {
      hasBreaks = typeof editable === "string" && /[\n\r]/.test(editable);
      write(hasBreaks ? editable.replaceAll("\n", "␊").replaceAll("\r", "␍") : editable);
    },
  };
}

/** @type {(outline: Outline, label: string, isOptional: boolean) => Control} */
function numberControl({ kind, limits = [], places, unit }, label, isOptional) {
  const [min, max] = [limits[0] ?? (kind === "uint" ? 0 : ""), limits[1] ?? ""].map(String);
  const decimals = kind.endsWith("int") ? 0 : places;
  const step = typeof decimals === "number" ? `1e${-decimals}` : "any";
  const placeholder = min || max ? `${min} … ${max}` : "";
  const number = input({ type: "number", min, max, step, placeholder, required: !isOptional, ariaLabel: label });
  refuseDroppedCommas(number);
  const element = h("span", { className: "with-unit" }, number, unit && h("span", {}, unit));
  return { ...valueControl(number, isOptional), element };
}

/** @type {(fields: {name: string, type: Outline}[], isOptional: boolean) => Control} */
function recordControl(fields, isOptional) {
  const parts = fields.map(({ name, type }) => ({ name, control: makeControl(type, name, "", isOptional) }));
  const read = () => {
    const entries = parts.map(({ name, control }) => [name, control.read()]);
    return isOptional && entries.every(([, part]) => part === null) ? null : Object.fromEntries(entries);
  };
  const write = (/** @type {any} */ editable) => {
    for (const { name, control } of parts) control.write(editable?.[name]);
  };
  const element = h("div", { className: "record" }, ...parts.map(({ name, control }) => field(name, control.element)));
  return { element, read, write };
}

/** @type {(outline: Outline, label: string, hint: string, isOptional?: boolean) => Control} */
export function makeControl(outline, label, hint, isOptional = false) {
  const others = outline.choices?.filter(({ kind }) => kind !== "null");
  if (others?.length === 1) return makeControl(others[0], label, hint, true);
  if (outline.kind === "bool") return isOptional ? selectControl(["true", "false"], label, true) : switchControl(label);
  if (outline.names) {
    const names = outline.names.map(([, name]) => name);
    return selectControl(names, label, isOptional);
  }
  if (outline.unit !== undefined) return numberControl(outline, label, isOptional);
  if (outline.fields) return recordControl(outline.fields, isOptional);
  return textControl(label, hint, isOptional);
}

/**
 * A control for a type description, and the parameter that it makes. Without a description, it takes CPON.
 * @param {import("./rpc.js").Connection} connection
 * @param {string} type
 * @param {string} label
 */
export async function parameterControl(connection, type, label) {
  const { outline, allowed } = await connection.askAbout(type, {});
  const isCpon = outline.kind === "any";
  const control = makeControl(outline, label, isCpon ? (type ? "A value in CPON" : "No parameter needed") : allowed);
  const argument = async () => {
    const form = control.read();
    if (!isCpon) return { cpon: await connection.askAbout(type, { read: form }) };
    return String(form).trim() ? { cpon: String(form) } : {};
  };
  return { ...control, argument };
}
