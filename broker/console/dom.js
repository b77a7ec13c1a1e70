// Building pages. Whatever comes from outside becomes a text node, never markup.

/** @typedef {Node | string | null | undefined | false} Child */

const LONGEST_TEXT = 20000;

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function h(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  fill(element, ...children);
  return element;
}

/** @type {(element: Element, ...children: Child[]) => void} */
export function fill(element, ...children) {
  const shorten = (/** @type {Node | string} */ child) =>
    typeof child === "string" && child.length > LONGEST_TEXT ? `${child.slice(0, LONGEST_TEXT)}…` : child;
  element.replaceChildren(...children.flatMap((child) => (child ? [shorten(child)] : [])));
}

/** @type {(text: string, tone: "good" | "warn" | "bad" | "plain") => HTMLElement} */
export const badge = (text, tone) => h("span", { className: `badge ${tone}` }, text);

/** @type {(text: string | null | undefined) => Child} */
export const code = (text) => (text ? h("code", {}, text) : "–");

/** @type {(path: string) => string} */
export const nodeUrl = (path) => `/tree?path=${encodeURIComponent(path).replaceAll("%2F", "/")}`;

/** @type {(label: string, control: HTMLElement) => HTMLElement} */
export const field = (label, control) => h("label", { className: "field" }, h("span", {}, label), control);

/** @type {(properties: Partial<HTMLInputElement>) => HTMLInputElement} */
export const input = (properties) =>
  h("input", { autocapitalize: "none", autocomplete: "off", spellcheck: false, ...properties });

/** A place for an error, which takes no room while there is none. */
export const alertBox = () => h("p", { className: "problem", role: "alert" });

/**
 * A heading with the counts and controls that stand beside it.
 * @type {(...children: Child[]) => HTMLElement}
 */
export const titleRow = (...children) => h("div", { className: "title" }, ...children);

/** @type {(title: string, ...children: Child[]) => HTMLElement} */
export const card = (title, ...children) => h("section", { className: "card" }, h("h2", {}, title), ...children);

/** @type {(count: number) => string} */
export const number = (count) => count.toLocaleString("en");

/** @type {(millis: number) => string} */
export function duration(millis) {
  const seconds = Math.floor(millis / 1000);
  if (seconds < 120) return `${seconds} s`;
  if (seconds >= 172800) return `${Math.floor(seconds / 86400)} days`;
  return seconds < 7200 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}

/**
 * Runs `work` and shows in `problem` how it failed, if it does.
 * @type {(problem: HTMLElement, work: () => Promise<unknown>) => Promise<void>}
 */
export async function attempt(problem, work) {
  try {
    await work();
    problem.textContent = "";
  } catch (error) {
    const text = error instanceof Error ? error.message : String(error);
    if (problem.textContent !== text) fill(problem, text);
  }
}

/** @type {(className: string, submit: () => unknown, ...children: Child[]) => HTMLFormElement} */
export function form(className, submit, ...children) {
  const element = h("form", { className }, ...children);
  element.addEventListener("submit", (event) => {
    event.preventDefault();
    submit();
  });
  return element;
}
