"""The close codes of RFC 6455, and the error replies of RFC 9110 and RFC 9112."""

import asyncio
import urllib.parse

import pytest
import websockets
from conftest import running_broker
from websockets.frames import Frame, Opcode

UPGRADE = "Host: a\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"


@pytest.fixture
async def broker(tmp_path):
    async with running_broker(tmp_path, "shvhub", "ws://127.0.0.1:0", more='[http]\nlisten = "127.0.0.1:0"') as running:
        running.urls = {name: await running.find(rf"listening on ({name}://\S+)\n") for name in ["ws", "http"]}
        yield running


@pytest.mark.parametrize(
    ("frame", "code"),
    [
        (b"\x82\x01\x00", 1002),
        (b"\x83\x80\0\0\0\0", 1002),
        (b"\x88\x81\0\0\0\0\x03", 1002),
        (b"\x88\x82\0\0\0\0\x03\xed", 1002),
        (b"\x88\x83\0\0\0\0\x03\xe8\xff", 1007),
        (b"\x88\x82\0\0\0\0\x0f\xa0", 4000),
        (Frame(Opcode.TEXT, b"text").serialize(mask=True), 1003),
        (Frame(Opcode.BINARY, bytes(20_000)).serialize(mask=True), 1009),
        (None, 1001),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
async def test_the_close_code_says_why(broker, frame, code):
    async with websockets.connect(broker.urls["ws"], subprotocols=["shv3"]) as peer:
        await (await peer.ping())
        if frame:
            peer.transport.write(frame)
        else:
            broker.process.terminate()
        await peer.wait_closed()
        assert peer.close_code == code


@pytest.mark.parametrize(
    ("kind", "request_head", "expected"),
    [
        ("ws", "GET / HTTP/1.1\r\nHost: a\r\n", ["426", "upgrade: websocket"]),
        ("ws", f"GET / HTTP/1.1\r\n{UPGRADE}Sec-WebSocket-Version: 8\r\n", ["426", "sec-websocket-version: 13"]),
        ("ws", f"POST / HTTP/1.1\r\n{UPGRADE}", ["405", "allow: GET"]),
        ("ws", "no HTTP at all\r\n", ["400"]),
        ("http", f"GET /socket HTTP/1.1\r\n{UPGRADE}Sec-WebSocket-Version: 8\r\n", ["426", "websocket-version: 13"]),
        ("http", "GET /healthz HTTP/1.1\r\n", ["400"]),
        ("http", "GET /rpc HTTP/1.1\r\nHost: a\r\n", ["405", "allow: POST"]),
        ("http", "DELETE /metrics HTTP/1.1\r\nHost: a\r\n", ["405", "allow: GET, HEAD"]),
        ("http", "POST /rpc HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer x\r\n", ["401", 'error="invalid_token"']),
    ],
)
async def test_a_request_that_cannot_be_served_gets_its_status(broker, kind, request_head, expected):
    reader, writer = await asyncio.open_connection("127.0.0.1", urllib.parse.urlparse(broker.urls[kind]).port)
    writer.write(f"{request_head}\r\n".encode())
    head = (await reader.readuntil(b"\r\n\r\n")).decode()
    writer.close()
    assert all(text in head for text in expected), head
