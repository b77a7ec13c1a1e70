"""What WebSocket and HTTP peers make the broker hold is counted, limited and given back."""

import asyncio
import contextlib
import json
import socket
import threading

import pytest
import websockets
import websockets.sync.client
from conftest import PATIENCE, running_broker, shvhub, until
from peers import DEV, ROOT, Client, Device, connected
from shv.chainpack import ChainPack
from test_http import fetch
from test_transports import message
from websockets.frames import Frame, Opcode

MIB = 1 << 20
LOGIN = message('<8:1,10:"login">i{1:{"login":{"type":"PLAIN","user":"root","password":"root-secret"}}}')
MORE = """
    [limits]
    messageSize = "4MiB"
    totalQueueSize = "64MiB"
    [http]
    listen = "127.0.0.1:0"
    [tokens]
    sharedKey.keys = "a shared key"
"""


@pytest.fixture
async def broker(tmp_path):
    async with (
        asyncio.timeout(4 * PATIENCE),
        running_broker(tmp_path, "shvhub", "ws://127.0.0.1:0", more=MORE) as broker,
        connected(Client, broker.unix_url, ROOT) as observer,
        contextlib.AsyncExitStack() as broker.cleanup,
    ):

        async def holds(least, most):
            async def is_within():
                return least <= (await observer.call(".broker", "counters"))["bufferedBytes"] <= most

            await until(is_within)

        broker.holds = holds
        broker.ws, broker.http = [await broker.find(rf"listening on ({kind}://\S+)\n") for kind in ["ws", "http"]]
        yield broker


async def dial(broker, url, **options):
    peer = await websockets.connect(url, max_size=None, **options)
    broker.cleanup.callback(peer.transport.abort)
    return peer


async def logged_in(broker):
    peer = await dial(broker, broker.ws, subprotocols=["shv3"])
    await peer.send(LOGIN)
    assert 3 not in ChainPack.unpack((await peer.recv())[1:])
    return peer


async def token(broker):
    create = ["token", "create", "shared-key", "--user", "root"]
    return (await shvhub("--state-dir", broker.folder / "state", *create)).decode().strip()


def ping(size):
    return message('<8:2,9:".app",10:"ping">i{}')[:-1] + b"\x41" + ChainPack.pack(b"x" * size) + b"\xff"


@pytest.mark.parametrize("is_fragment", [False, True])
async def test_peers_that_stop_in_a_message_are_dropped_at_the_total_limit(broker, is_fragment):
    frame = Frame(Opcode.BINARY, ping(3 * MIB), fin=not is_fragment).serialize(mask=True)
    peers = [await logged_in(broker) for _ in range(20)]
    peers[0].transport.write(frame[:-1])
    await broker.holds(3 * MIB, 4 * MIB)
    for peer in peers[1:]:
        peer.transport.write(frame[:-1])
    await broker.find("(holds the most of the broker's buffers)")
    for peer in peers:
        peer.transport.abort()
    await broker.holds(0, 1024)


@pytest.mark.parametrize("fragments", [1, 50])
async def test_a_message_past_the_limit_is_refused_by_name_and_the_next_is_answered(broker, fragments):
    async def call(request):
        size = len(request) // fragments + 1
        await peer.send([request[at : at + size] for at in range(0, len(request), size)] if fragments > 1 else request)
        return ChainPack.unpack((await peer.recv())[1:])

    peer = await logged_in(broker)
    assert "limits.messageSize" in (await call(ping(6 * MIB)))[3][2]
    assert 3 not in await call(ping(3 * MIB))
    await broker.holds(0, 1024)
    await peer.close()
    assert peer.close_code == 1000


async def test_others_are_served_during_a_flood_of_empty_fragments(broker):
    first, empty = (Frame(kind, b"", fin=False).serialize(mask=True) for kind in [Opcode.BINARY, Opcode.CONT])
    has_begun, are_served = threading.Event(), threading.Event()

    def flood():
        with websockets.sync.client.connect(broker.ws, subprotocols=["shv3"], close_timeout=0) as flooder:
            flooder.socket.sendall(first)
            for _ in range(100):
                flooder.socket.sendall(empty * MIB)
                has_begun.set()
                if are_served.is_set():
                    return "served meanwhile"

    flooding = asyncio.create_task(asyncio.to_thread(flood))
    assert await asyncio.to_thread(has_begun.wait, PATIENCE)
    for _ in range(10):
        await logged_in(broker)
    are_served.set()
    assert await flooding == "served meanwhile"


async def test_a_console_that_stops_in_a_message_is_counted(broker):
    link = await fetch(broker.http, "GET", f"/login/{await token(broker)}")
    cookie = {"Cookie": link.headers["Set-Cookie"].split(";")[0]}
    console = await dial(broker, broker.http.replace("http", "ws") + "/socket", additional_headers=cookie)
    console.transport.write(Frame(Opcode.TEXT, b" " * 900_000, fin=False).serialize(mask=True))
    await broker.holds(900_000, MIB)
    console.transport.write(Frame(Opcode.CONT, b'{"id":1,"path":".app","method":"name"}').serialize(mask=True))
    assert json.loads(await console.recv()) == {"id": 1, "result": "shvhub", "cpon": '"shvhub"'}
    await broker.holds(0, 1024)


async def test_http_clients_that_do_not_read_are_dropped_at_the_total_limit(broker):
    body = json.dumps({"path": "plant/a/level", "method": "get"})
    head = f"POST /rpc HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {await token(broker)}\r\n"
    head += f"Content-Length: {len(body)}\r\n\r\n"

    def ask():
        client = broker.cleanup.enter_context(socket.socket())
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        client.connect(("127.0.0.1", int(broker.http.rsplit(":", 1)[1])))
        client.sendall((head + body).encode())
        return client

    async with connected(Device, broker.unix_url, f"{DEV}&devid=a") as device:
        # Each of these is six bytes of JSON and more of CPON, too much for the system's buffers.
        device.value = "\x01" * (MIB + MIB // 2)
        clients = [ask()]
        await broker.holds(9 * MIB, 24 * MIB)
        clients += [ask() for _ in range(3)]
        await broker.find("(holds the most of the broker's buffers)")
        for client in clients:
            client.close()
        await broker.holds(0, 1024)
