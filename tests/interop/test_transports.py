"""Every stream transport, against pySHV, OpenSSL (through Python) and the package websockets."""

import asyncio
import contextlib
import datetime
import ipaddress
import signal
import socket
import ssl

import pytest
import websockets
from conftest import running_broker, shvhub
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from peers import DEV, ROOT, Client, Device, connected
from shv.chainpack import ChainPack
from shv.cpon import Cpon

PEM = serialization.Encoding.PEM
DAY = datetime.timedelta(days=1)
LARGE = bytes(range(256)) * 8192


class Authority:
    def __init__(self, folder):
        self.folder, self.key, self.serials = folder, None, {}
        self.key = self.issue("ca")
        self.revoke()
        self.server = f"ca={folder}/ca.pem&cert={folder}/server.pem&key={folder}/server.key"

    def issue(self, name):
        key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
        self.serials[name] = x509.random_serial_number()
        subject, issuer = (x509.Name.from_rfc4514_string(f"CN={text},O=test") for text in (name, "ca"))
        builder = x509.CertificateBuilder(issuer, subject, key.public_key(), self.serials[name], now - DAY, now + DAY)
        builder = builder.add_extension(x509.BasicConstraints(name == "ca", None), True)
        host = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
        certificate = builder.add_extension(host, False).sign(self.key or key, hashes.SHA256())
        (self.folder / f"{name}.pem").write_bytes(certificate.public_bytes(PEM))
        unencrypted = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        (self.folder / f"{name}.key").write_bytes(key.private_bytes(PEM, *unencrypted))
        return key

    def revoke(self, *names):
        now = datetime.datetime.now(datetime.UTC)
        builder = x509.CertificateRevocationListBuilder(x509.Name.from_rfc4514_string("CN=ca,O=test"), now, now + DAY)
        for name in names:
            builder = builder.add_revoked_certificate(x509.RevokedCertificateBuilder(self.serials[name], now).build())
        revoked = builder.add_extension(x509.CRLNumber(1), False).sign(self.key, hashes.SHA256())
        (self.folder / "crl.pem").write_bytes(revoked.public_bytes(PEM))

    def client(self, name=None):
        identity = f"&cert={self.folder}/{name}.pem&key={self.folder}/{name}.key" if name else ""
        return f"ca={self.folder}/ca.pem{identity}"


@pytest.fixture
def authority(tmp_path):
    made = Authority(tmp_path)
    for name in ["server", "root", "viewer"]:
        made.issue(name)
    return made


@contextlib.asynccontextmanager
async def listening(folder, scheme, options="", host="127.0.0.1"):
    url = f"unixs:{folder}/s" if scheme == "unixs" else f"{scheme}://{host}:0?{options}"
    async with running_broker(folder, "shvhub", url) as broker:
        broker.url = await broker.find(rf"listening on ({scheme}:\S+)\n")
        yield broker


@pytest.mark.parametrize("scheme", ["tcps", "unixs", "ssl", "ssls", "ws"])
async def test_pyshv_works_over(tmp_path, authority, scheme):
    server, client = (authority.server, f"&{authority.client()}") if "ssl" in scheme else ("", "")
    async with (
        listening(tmp_path, scheme, server) as broker,
        connected(Device, broker.url, f"{DEV}&devid=a{client}"),
        connected(Client, broker.url, ROOT + client) as caller,
    ):
        assert await caller.call("plant/a", "echo", LARGE[:100_000], query_timeout=20) == LARGE[:100_000]


@pytest.mark.parametrize("scheme", ["tcps", "ssl", "ssls", "ws"])
async def test_we_connect_to_pyshvbroker_over(tmp_path, authority, scheme):
    server, client = (f"?{authority.server}", f"&{authority.client()}") if "ssl" in scheme else ("", "")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        url = f"{scheme}://127.0.0.1:{probe.getsockname()[1]}"
    async with running_broker(tmp_path, "pyshvbroker", url + server):
        assert await shvhub("--url", f"{url}?{ROOT}{client}", "call", ".app:name") == b'"pyshvbroker"\n'


def message(cpon):
    return b"\x01" + ChainPack.pack(Cpon.unpack(cpon))


@pytest.mark.parametrize("subprotocols", [["other", "shv3"], None])
async def test_wss_with_the_subprotocol_and_without(tmp_path, authority, subprotocols):
    def framed(payload):
        return payload if subprotocols else bytes([len(payload)]) + payload

    context = ssl.create_default_context(cafile=tmp_path / "ca.pem")
    async with listening(tmp_path, "wss", authority.server) as broker:
        async with websockets.connect(broker.url, ssl=context, subprotocols=subprotocols) as peer:
            request = framed(message('<8:7,10:"workflows">i{}'))
            await peer.send([request[:3], request[3:]])
            assert await peer.recv() == framed(message('<1:1,8:7>i{2:["PLAIN","SHA1","TOKEN"]}'))
            await (await peer.ping())
            with pytest.raises(websockets.ConnectionClosed):
                await peer.send(LARGE)
                await peer.recv()
        options = f"{ROOT}&{authority.client()}"
        assert await shvhub("--url", f"{broker.url}?{options}", "call", ".app:name") == b'"shvhub"\n'


async def test_we_fall_back_for_a_server_without_the_subprotocol():
    async def old_broker(peer):
        async for block in peer:
            request_id = ChainPack.unpack(block[block.index(b"\x01\x8b") + 1 :]).meta[8]
            answer = message(f'<8:{request_id}>i{{2:"old"}}')
            await peer.send(bytes([len(answer)]) + answer[:2])
            await peer.send(answer[2:])

    async with websockets.serve(old_broker, "127.0.0.1", 0) as server:
        url = f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}/shv"
        assert await shvhub("--url", url, "call", ".app:name") == b'"old"\n'


async def test_a_foreign_page_cannot_use_a_listener_that_needs_no_credentials(tmp_path):
    async with listening(tmp_path, "ws", "anonymousRole=root") as broker:
        async with websockets.connect(broker.url):
            pass
        with pytest.raises(websockets.InvalidStatus, match="403"):
            await websockets.connect(broker.url, origin="https://elsewhere.example")


async def test_a_certificate_stands_in_for_the_password_until_a_reload_revokes_it(tmp_path, authority):
    async def call(options):
        return await shvhub("--url", f"{broker.url}?{options}", "call", ".broker/currentClient:info")

    async with (
        listening(tmp_path, "ssl", f"{authority.server}&crl=crl.pem") as broker,
        connected(Client, broker.url, f"user=root&password=none&{authority.client('root')}") as root,
        connected(Client, broker.url, f"user=viewer&password=none&{authority.client('viewer')}"),
    ):
        assert b'"userName":"viewer"' in await call(authority.client("viewer"))
        assert b'"userName":"root"' in await call(f"{ROOT}&verify=false")
        for options, words in [
            (f"user=root&{authority.client('viewer')}", "invalid credentials"),
            (authority.client(), "needs credentials"),
            (f"{ROOT}&ca={tmp_path}/root.pem", "signed by no authority"),
        ]:
            with pytest.raises(AssertionError, match=words):
                await call(options)

        authority.revoke("viewer")
        authority.issue("server")
        broker.process.send_signal(signal.SIGHUP)
        await broker.find('(no longer trusted client=2 user="viewer")')
        with pytest.raises(AssertionError, match="refused our certificate"):
            await call(authority.client("viewer"))
        assert (await root.call(".broker/currentClient", "info"))["clientId"] == 1
        shown = await asyncio.to_thread(ssl.get_server_certificate, ("127.0.0.1", int(broker.url.rsplit(":")[-1])))
        assert shown == (tmp_path / "server.pem").read_text()


async def test_a_reload_drops_an_uplink_only_when_its_certificate_is_revoked(tmp_path, authority):
    async with listening(tmp_path / "parent", "ssl", authority.server) as parent:
        more = f'[[connect]]\nurl = "{parent.url}?{ROOT}&{authority.client()}&crl={tmp_path}/crl.pem"'
        async with running_broker(tmp_path / "child", "shvhub", more=more) as child:
            await child.find("(connected to another broker)")
            for revoked in ["viewer", "server"]:
                authority.revoke(revoked)
                await shvhub("--state-dir", tmp_path / "child/state", "reload")
                assert (b"connect" in await shvhub("--state-dir", tmp_path / "child/state", "clients")) == (
                    revoked == "viewer"
                )


async def test_ipv6(tmp_path):
    async with listening(tmp_path, "tcp", host="[::1]") as broker, connected(Client, broker.url, ROOT) as client:
        assert (await client.call(".broker/currentClient", "info"))["client"].startswith("tcp://[::1]:")
