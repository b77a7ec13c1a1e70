// A device and a client made of libshv-js. It prints what they see, as JSON.
globalThis.WebSocket = require("ws");
const { WsClient, ShvRI, RpcValueWithMetaData, makeIMap, makeMetaMap } = require("libshv-js");

const wsUri = process.argv[2];

function connect(user, password, more) {
  return new Promise((resolve, reject) => {
    const client = new WsClient({
      wsUri,
      login: { type: "PLAIN", user, password },
      logDebug() {},
      onConnected: () => resolve(client),
      onConnectionFailure: reject,
      onDisconnected() {},
      onRequest() {},
      ...more,
    });
  });
}

async function main() {
  const seen = {};
  const client = await connect("root", "root-secret", {});
  const mounted = new Promise((resolve) => {
    seen.subscribed = client.subscribe("test", new ShvRI(":ls:lsmod"), (...signal) => resolve(signal.slice(0, 2)));
  });
  await seen.subscribed;

  const root = { ls: () => ["level"], dirEntries: [] };
  const device = await connect("dev", "abc", {
    mountPoint: "free/js",
    onRequest: (path) => (path === "" ? root : undefined),
  });
  seen.lsmod = await mounted;
  seen.children = await client.callRpcMethod("free/js", "ls");

  const level = new ShvRI("free/js/level:get:chng");
  await client.callRpcMethod(".broker/currentClient", "subscribe", "**:*:*");
  seen.value = await new Promise((resolve) => {
    const signal = new RpcValueWithMetaData(makeMetaMap({ 9: "level", 10: "chng" }), makeIMap({ 1: 7 }));
    client.subscribe("test", level, (_path, _name, value) => resolve(value)).then(() => device.sendRpcMessage(signal));
  });
  await client.unsubscribe("test", level);
  seen.subscribed = Object.keys(await client.callRpcMethod(".broker/currentClient", "subscriptions")).sort();

  seen.level = await client.accessLevelForMethodCall("free/js", "get");
  seen.grant = await client.accessGrantForMethodCall("free/js", "get");
  seen.noLevel = await device.accessLevelForMethodCall("free/js", "get");
  console.log(JSON.stringify(seen));
  process.exit(0);
}

main();
