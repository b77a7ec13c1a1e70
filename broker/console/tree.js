// The tree of nodes. Children are asked for when their parent is opened.

import { alertBox, attempt, fill, h, input, nodeUrl, number } from "./dom.js";
import { showNode } from "./node.js";
import { join } from "./rpc.js";

/** Of more children than this, a filter picks those to show. */
const MOST_SHOWN = 200;

class Branch {
  /** @type {Map<string, Branch>} */
  children = new Map();
  /** @type {string[]} */
  #names = [];
  #list = h("ul");
  #filter = input({ type: "search", hidden: true });
  #note = h("p", { className: "summary" });
  #problem = alertBox();
  #inside = h("div", { hidden: true }, this.#filter, this.#list, this.#note, this.#problem);
  /** The child on the way to the chosen node, which is shown in any case. */
  wanted = "";

  /**
   * @param {import("./rpc.js").Connection} connection
   * @param {string} path
   */
  constructor(connection, path) {
    this.connection = connection;
    this.path = path;
    const name = path.slice(path.lastIndexOf("/") + 1) || "root";
    this.link = h("a", { href: nodeUrl(path), className: name.startsWith(".") ? "builtin" : "" }, name);
    this.toggle = h("button", {
      className: "toggle",
      ariaLabel: `Children of ${name}`,
      ariaExpanded: "false",
      tabIndex: -1,
    });
    this.toggle.onclick = () => this.setOpen(!this.isOpen);
    this.link.onkeydown = ({ key }) => {
      if (key === "ArrowRight" || key === "ArrowLeft") this.setOpen(key === "ArrowRight");
    };
    this.#filter.ariaLabel = `Filter the children of ${name}`;
    this.#filter.placeholder = "Filter";
    this.#filter.oninput = () => this.#draw();
    this.element = h("li", {}, h("div", { className: "row" }, this.toggle, this.link), this.#inside);
  }

  get isOpen() {
    return !this.#inside.hidden;
  }

  /** @param {boolean} open */
  async setOpen(open) {
    this.#inside.hidden = !open;
    this.toggle.ariaExpanded = String(open);
    if (!open) return;
    await attempt(this.#problem, async () => {
      const { result } = await this.connection.call(this.path, "ls");
      this.#names = Array.isArray(result)
        ? [...new Set(result.filter((name) => name && typeof name === "string"))]
        : [];
      this.#draw();
    });
  }

  #draw() {
    const matching = this.#names.filter((name) => name.toLowerCase().includes(this.#filter.value.toLowerCase()));
    const shown = matching.filter((name, index) => index < MOST_SHOWN || name === this.wanted);
    const isSame = shown.join("/") === [...this.children.keys()].join("/");
    this.children = new Map(
      shown.map((name) => [name, this.children.get(name) ?? new Branch(this.connection, join(this.path, name))]),
    );
    if (!isSame) {
      const focused = document.activeElement;
      fill(this.#list, ...[...this.children.values()].map((child) => child.element));
      if (focused instanceof HTMLElement) focused.focus({ preventScroll: true });
    }
    this.#filter.hidden = this.#names.length <= MOST_SHOWN && !this.#filter.value;
    this.toggle.classList.toggle("leaf", this.#names.length === 0);
    fill(this.#note, matching.length > shown.length && `and ${number(matching.length - shown.length)} more`);
  }

  /** @type {() => Branch[]} */
  openBranches() {
    return this.isOpen ? [this, ...[...this.children.values()].flatMap((child) => child.openBranches())] : [];
  }
}

/** @param {KeyboardEvent} event */
function moveFocus(event) {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (!step || !(event.target instanceof HTMLAnchorElement && event.currentTarget instanceof Element)) return;
  const links = [...event.currentTarget.querySelectorAll("a")].filter((link) => link.offsetParent);
  links[links.indexOf(event.target) + step]?.focus();
  event.preventDefault();
}

/** @type {(connection: import("./rpc.js").Connection, until: AbortSignal) => HTMLElement[]} */
export function showTree(connection, until) {
  const [root, panel] = [new Branch(connection, ""), h("div", { className: "stack" })];
  const outline = h(
    "nav",
    { className: "card outline", ariaLabel: "Nodes", onkeydown: moveFocus },
    h("ul", {}, root.element),
  );
  let chosen = new AbortController();

  const choose = async () => {
    if (location.pathname !== "/tree") return;
    chosen.abort();
    chosen = new AbortController();
    const [path, signal] = [
      new URLSearchParams(location.search).get("path") ?? "",
      AbortSignal.any([until, chosen.signal]),
    ];
    fill(panel, ...showNode(connection, path, signal));
    outline.querySelector("[aria-current]")?.removeAttribute("aria-current");
    /** @type {Branch | undefined} */
    let branch = root;
    for (const name of path.split("/").filter(Boolean)) {
      if (branch) branch.wanted = name;
      if (branch && !(branch.isOpen && branch.children.has(name))) await branch.setOpen(true);
      branch = branch?.children.get(name);
    }
    if (!branch || signal.aborted) return;
    branch.link.ariaCurrent = "true";
    await branch.setOpen(true);
    const [link, frame] = [branch.link, outline].map((element) => element.getBoundingClientRect());
    if (link.top < frame.top || link.bottom > frame.bottom)
      outline.scrollTop += link.top - frame.top - frame.height / 3;
  };
  addEventListener("popstate", choose, { signal: until });
  choose();

  // A fleet that logs in sends thousands of these, so they are gathered.
  const changed = new Set();
  connection.subscribe("**:ls:lsmod", ({ path, signal }) => signal === "lsmod" && changed.add(path), until);
  let generation = connection.generation;
  connection.every(500, until, () => {
    const isReconnected = generation !== connection.generation;
    generation = connection.generation;
    for (const branch of root.openBranches()) if (isReconnected || changed.has(branch.path)) branch.setOpen(true);
    changed.clear();
  });
  return [h("h1", { className: "unseen" }, "Tree"), h("div", { className: "split" }, outline, panel)];
}
