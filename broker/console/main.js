// Signing in, and moving between the views.

import { showAccess } from "./access.js";
import { showDevice } from "./device.js";
import { showDevices } from "./devices.js";
import { alertBox, attempt, field, fill, form, h, input } from "./dom.js";
import { showLines } from "./lines.js";
import { showOverview } from "./overview.js";
import { Connection } from "./rpc.js";
import { showTree } from "./tree.js";
import { showUpdates } from "./updates.js";

const VIEWS = [
  { path: "/", title: "Overview", show: showOverview, isForOperators: true },
  { path: "/devices", title: "Devices", show: showDevices },
  { path: "/tree", title: "Tree", show: showTree },
  { path: "/lines", title: "Lines", show: showLines, isForOperators: true },
  { path: "/updates", title: "Updates", show: showUpdates },
  { path: "/access", title: "Access", show: showAccess, isForOperators: true },
];
const OPERATOR_LEVEL = 48;

const brand = () => h("span", { className: "brand" }, h("img", { src: "/assets/icon.svg", alt: "" }), "shvhub");

/** @type {(method: string, body?: object) => Promise<void>} */
async function changeSession(method, body) {
  const response = await fetch("/session", { method, body: JSON.stringify(body) }).catch(() => {
    throw new Error("The broker cannot be reached.");
  });
  if (response.ok) return;
  if (response.status === 401) throw new Error("The user or the password is wrong.");
  throw new Error((await response.json()).error.message);
}

/** @param {string} message */
function showSignIn(message) {
  const user = input({ required: true, autocomplete: "username" });
  const password = input({ required: true, type: "password", autocomplete: "current-password" });
  const problem = alertBox();
  const signIn = async () => {
    await changeSession("POST", { user: user.value, password: password.value });
    showConsole();
  };
  const parts = [
    field("User", user),
    field("Password", password),
    problem,
    h("button", { className: "primary" }, "Sign in"),
  ];
  fill(problem, message);
  fill(
    document.body,
    h(
      "main",
      { className: "sign-in" },
      form("card", () => attempt(problem, signIn), h("h1", {}, brand()), ...parts),
    ),
  );
  document.title = "Sign in · shvhub";
  user.focus();
}

function showConsole() {
  const connection = new Connection();
  const [main, who, problem] = [h("main"), h("span", { className: "who" }), alertBox()];
  const lost = h("p", { className: "lost", role: "status" });
  const links = VIEWS.map((view) => h("a", { href: view.path }, view.title));
  const signOut = h("button", { className: "quiet" }, "Sign out");
  const header = h("header", {}, brand(), h("nav", { ariaLabel: "Views" }, ...links), who, signOut);
  const signedIn = new AbortController();
  let [view, farewell] = [new AbortController(), ""];

  const route = () => {
    const isDevice = location.pathname === "/device";
    const isDevices = isDevice || (location.pathname === "/" && !connection.isOperator);
    const index = VIEWS.findIndex(({ path }) => path === (isDevices ? "/devices" : location.pathname));
    // The tree follows its own address, and so keeps its open branches.
    if (links[index].ariaCurrent && location.pathname === "/tree") return;
    view.abort();
    view = new AbortController();
    for (const link of links) link.ariaCurrent = link === links[index] ? "page" : null;
    document.title = `${VIEWS[index].title} · shvhub`;
    fill(main, problem, ...(isDevice ? showDevice : VIEWS[index].show)(connection, view.signal));
  };
  const follow = (/** @type {MouseEvent} */ event) => {
    const link = event.target instanceof Element && event.target.closest("a");
    if (!link || link.download || event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    history.pushState(null, "", link.href);
    dispatchEvent(new PopStateEvent("popstate"));
  };
  signOut.onclick = () => {
    farewell = "";
    attempt(problem, () => changeSession("DELETE"));
  };
  addEventListener("popstate", route, { signal: signedIn.signal });
  addEventListener("click", follow, { signal: signedIn.signal });

  connection.run((state) => {
    if (state === "signed out") {
      view.abort();
      signedIn.abort();
      return showSignIn(farewell);
    }
    if (!header.isConnected) fill(document.body, header, lost, main);
    main.classList.toggle("stale", state === "lost");
    lost.textContent = state === "lost" ? "The connection to the broker is lost. Reconnecting…" : "";
    if (state === "lost") return;
    farewell = "Your session has ended.";
    attempt(problem, async () => {
      /** @type {(path: string, method: string) => Promise<boolean>} */
      const mayOperate = async (path, method) =>
        (await connection.operate(".broker/currentClient", "accessLevelForMethodCall", [path, method])) >=
        OPERATOR_LEVEL;
      connection.isOperator = await mayOperate(".broker/fleet", "list");
      const mayUpdate = await mayOperate(".broker/update", "start");
      VIEWS.forEach(({ path, isForOperators }, index) => {
        links[index].hidden = path === "/updates" ? !mayUpdate : Boolean(isForOperators) && !connection.isOperator;
      });
      if (!links.some((link) => link.ariaCurrent)) route();
      const { userName } = (await connection.call(".broker/currentClient", "info")).result;
      const broker = (await connection.call(".broker", "name").catch(() => null))?.result;
      fill(who, broker ? `${userName} at ${broker}` : userName);
    });
  });
}

if (new URLSearchParams(location.search).has("link")) {
  history.replaceState(null, "", "/");
  showSignIn("That sign-in link is not valid, or too old.");
} else {
  showConsole();
}
