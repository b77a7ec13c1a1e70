// The connection to the broker, which comes back by itself.

/**
 * @typedef {{result: any, cpon: string}} Reply
 * @typedef {Reply & {path: string, source: string, signal: string}} Signal
 * @typedef {"online" | "lost" | "signed out"} State
 */

const METHOD_NOT_FOUND = 2;
const CALL_PATIENCE = 30000;
const PING_PERIOD = 4000;

export class RpcError extends Error {
  /** @param {{code: number, message: string}} error */
  constructor({ code, message }) {
    super(message || `The call failed with error ${code}.`);
    this.isNotFound = code === METHOD_NOT_FOUND;
  }
}

/** @type {(millis: number) => Promise<void>} */
const sleep = (millis) => new Promise((resolve) => setTimeout(resolve, millis));

/** @type {(path: string) => string} */
export const literally = (path) => path.replace(/[*?[]/g, "[$&]");

/** @type {(base: string, name: string) => string} */
export const join = (base, name) => (base ? `${base}/${name}` : name);

export class Connection {
  /** @type {WebSocket | undefined} */
  #socket;
  #lastId = 0;
  /** Counts the connections, so that a view can tell that it may have missed signals. */
  generation = 0;
  /** Whether the user may see the whole fleet. It is known before the first view is shown. */
  isOperator = false;
  /** @type {Map<number, (message: any) => void>} */
  #calls = new Map();
  /** @type {Set<{pattern: string, hear: (signal: Signal) => void}>} */
  #subscriptions = new Set();

  /**
   * Keeps the connection up for as long as the user is signed in.
   * @param {(state: State) => void} report
   */
  async run(report) {
    for (let pause = 250; ; pause = Math.min(2 * pause, 4000)) {
      const status = await fetch("/session", { signal: AbortSignal.timeout(5000) })
        .then((response) => response.json())
        .catch(() => ({}));
      if (status.signedIn === false) return report("signed out");
      if (status.signedIn && (await this.#serve(() => report("online")))) pause = 250;
      report("lost");
      await sleep(pause);
    }
  }

  /**
   * Ends with the socket, and tells whether that had opened.
   * @param {() => void} onOpen
   * @returns {Promise<boolean>}
   */
  #serve(onOpen) {
    return new Promise((resolve) => {
      const socket = new WebSocket(`${location.origin.replace("http", "ws")}/socket`);
      let heard = true;
      const end = () => {
        clearInterval(watchdog);
        Object.assign(socket, { onopen: null, onclose: null, onmessage: null }).close();
        resolve(this.#socket === socket);
        this.#socket = undefined;
        for (const settle of this.#calls.values()) settle({ error: { message: "The broker is not connected." } });
      };
      // A pulled cable closes no socket.
      const watchdog = setInterval(() => {
        if (!heard) return end();
        heard = false;
        this.call(".app", "ping").catch(() => {});
      }, PING_PERIOD);
      socket.onclose = end;
      socket.onopen = () => {
        this.#socket = socket;
        this.generation += 1;
        for (const { pattern } of this.#subscriptions) this.#tell("subscribe", pattern);
        onOpen();
      };
      socket.onmessage = ({ data }) => {
        heard = true;
        const message = JSON.parse(data);
        if ("signal" in message) for (const { hear } of this.#subscriptions) hear(message);
        else this.#calls.get(message.id)?.(message);
      };
    });
  }

  get isOnline() {
    return this.#socket !== undefined;
  }

  /**
   * @param {string} path
   * @param {string} method
   * @param {{param?: unknown, cpon?: string}} [argument]
   * @returns {Promise<Reply>}
   */
  call(path, method, argument = {}) {
    return this.#request({ path, method, ...argument });
  }

  /**
   * Has the broker outline a type description, or `show` or `read` a value of that type.
   * @type {(type: string, question: {show?: string, read?: unknown}) => Promise<any>}
   */
  async askAbout(type, question) {
    return (await this.#request({ type, ...question })).result;
  }

  /**
   * All methods of a node but `ls` and `dir`, as the broker reads them.
   * @type {(path: string) => Promise<import("./property.js").Description>}
   */
  async describe(path) {
    return (await this.#request({ methods: path })).result;
  }

  /**
   * Goes through the nodes at and below a path, one call at a time, which leaves a slow line to others.
   * A later walk ends this one.
   * @param {string} start
   * @returns {AsyncGenerator<{path: string, isCutShort: boolean}>}
   */
  async *walk(start) {
    const number = ++this.#lastId;
    for (;;) {
      const { result } = await this.#request({ walk: start, number });
      if (!result) return;
      yield result;
    }
  }

  /** @type {(request: object) => Promise<Reply>} */
  #request(request) {
    return new Promise((resolve, reject) => {
      if (!this.#socket) throw new Error("The broker is not connected.");
      const id = ++this.#lastId;
      const wait = () => setTimeout(settle, CALL_PATIENCE, { error: { message: "No answer came in 30 s." } });
      const settle = (/** @type {any} */ message) => {
        clearTimeout(timer);
        if (message.delayed) {
          timer = wait();
          return;
        }
        this.#calls.delete(id);
        if (message.error) reject(new RpcError(message.error));
        else resolve(message);
      };
      let timer = wait();
      this.#calls.set(id, settle);
      this.#socket.send(JSON.stringify({ id, ...request }));
    });
  }

  /**
   * Calls a method of the broker's own, which only operators may.
   * @type {(path: string, method: string, param?: unknown) => Promise<any>}
   */
  async operate(path, method, param) {
    try {
      return (await this.call(path, method, { param })).result;
    } catch (error) {
      if (!(error instanceof RpcError && error.isNotFound)) throw error;
      throw new Error(`Your roles do not allow ${path}:${method}.`);
    }
  }

  /**
   * `hear` gets every signal that arrives, whichever pattern brought it.
   * @type {(pattern: string, hear: (signal: Signal) => void, until: AbortSignal) => void}
   */
  subscribe(pattern, hear, until) {
    if (until.aborted) return;
    const subscription = { pattern, hear };
    this.#subscriptions.add(subscription);
    this.#tell("subscribe", pattern);
    until.addEventListener("abort", () => {
      this.#subscriptions.delete(subscription);
      if (![...this.#subscriptions].some((other) => other.pattern === pattern)) this.#tell("unsubscribe", pattern);
    });
  }

  /** @type {(method: string, param: string) => void} */
  #tell(method, param) {
    this.call(".broker/currentClient", method, { param }).catch(() => {});
  }

  /**
   * Repeats `work` while there is a connection and somebody to see the result.
   * @type {(period: number, until: AbortSignal, work: () => Promise<void> | void) => Promise<void>}
   */
  async every(period, until, work) {
    while (!until.aborted) {
      const isDue = this.isOnline && !document.hidden;
      if (isDue) await work();
      await sleep(isDue ? period : 200);
    }
  }
}
