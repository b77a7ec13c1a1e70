"""Tokens made and read by PyJWT, OpenSSL, Apache Thrift and pyca/cryptography."""

import base64
import hashlib
import hmac
import json
import subprocess
import time
import uuid

import jwt
import pytest
from conftest import running_broker, shvhub, until
from cryptography.hazmat.primitives import keywrap, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from peers import DEV, Client, Device, connected
from thrift.protocol.TCompactProtocol import TCompactProtocol
from thrift.Thrift import TType
from thrift.transport.TTransport import TMemoryBuffer

OLD_KEY, KEY = "o" * 64, "k" * 64
AES_KEY = bytes(range(32))
PRIVATE = {
    "EdDSA": ed25519.Ed25519PrivateKey.generate(),
    "ES256": ec.generate_private_key(ec.SECP256R1()),
    "RS256": rsa.generate_private_key(65537, 2048),
}
P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551
OWNER = uuid.UUID(int=7)


def pem(algorithm):
    public = PRIVATE[algorithm].public_key()
    return public.public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)


def base64url(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


@pytest.fixture
async def broker(tmp_path):
    for algorithm in PRIVATE:
        (tmp_path / algorithm).write_bytes(pem(algorithm))
    (tmp_path / "old.key").write_text(OLD_KEY + "\n")
    (tmp_path / "trl").mkdir()
    more = f"""
        [tokens]
        jwt = {{ keys = "{KEY}", keyFiles = "old.key", publicKeyFiles = ["EdDSA", "ES256", "RS256"], issuer = "us" }}
        sharedKey.keys = ["{KEY}", "{OLD_KEY}"]
        [tokens.sealed]
        aesKey = "hex:{AES_KEY.hex()}"
        hashKey = "hex:{AES_KEY[:16].hex()}"
        role = "root"
        revocationDir = "trl"
        revocationPeriod = 1
    """
    async with running_broker(tmp_path, "shvhub", more=more) as running:

        async def token(*arguments):
            return json.loads(await shvhub("--state-dir", tmp_path / "state", "--json", "token", *arguments) or "0")

        async def accepts(text):
            return (await token("inspect", text))["valid"]

        running.token, running.accepts = token, accepts
        await running.find("(listening on)")
        yield running


def claims(**changes):
    return {"sub": "ann", "exp": time.time() + 600, "rpat": "^plant/", "iss": "us", **changes}


async def test_pyjwt_and_the_broker_take_each_others_tokens(broker):
    async with connected(Device, broker.unix_url, f"{DEV}&devid=a"):
        for algorithm, key in [("HS256", KEY), ("HS256", OLD_KEY), *PRIVATE.items()]:
            async with connected(Client, broker.unix_url, f"token={jwt.encode(claims(), key, algorithm)}") as client:
                assert await client.call("plant/a/level", "get") == 0
    ours = await broker.token("create", "jwt", "--user", "bo", "--wpat", "x", "--lifetime", "1h")
    read = jwt.decode(ours, KEY, ["HS256"], leeway=5)
    assert (read["sub"], read["wpat"], read["exp"] - read["iat"]) == ("bo", "x", 3600)


async def test_a_jwt_that_breaks_a_rule_is_refused(broker):
    signed = ".".join(base64url(json.dumps(part).encode()) for part in [{"alg": "HS256"}, claims()])
    for token in [
        f"{signed}.{base64url(hmac.digest(pem('EdDSA'), signed.encode(), hashlib.sha256))}",
        jwt.encode(claims(), None, "none"),
        jwt.encode(claims(), KEY, "HS512"),
        jwt.encode(claims(), "x" * 32),
        jwt.encode(claims(), KEY, headers={"crit": ["new"]}),
        jwt.encode({"sub": "ann"}, KEY),
        *(jwt.encode(claims(**fault), KEY) for fault in [{"exp": 5}, {"nbf": 4e9}, {"aud": "x"}, {"wpat": "("}]),
        *(jwt.encode(claims(**fault), KEY) for fault in [{"iss": "them"}, {"nbf": time.time() + 300}]),
    ]:
        assert not await broker.accepts(token), token
    assert await broker.accepts(jwt.encode(claims(nbf=time.time() + 20), KEY))
    assert await broker.accepts(f"{signed}.{base64url(hmac.digest(KEY.encode(), signed.encode(), hashlib.sha256))}")


async def test_the_twin_of_an_es256_signature_is_revoked_with_it(broker):
    token = jwt.encode(claims(), PRIVATE["ES256"], "ES256")
    signed, text = token.rsplit(".", 1)
    signature = base64.urlsafe_b64decode(text + "==")
    twin = f"{signed}.{base64url(signature[:32] + (P256_ORDER - int.from_bytes(signature[32:])).to_bytes(32))}"
    assert twin != token and await broker.accepts(twin)
    await broker.token("revoke", token)
    assert not await broker.accepts(twin)


def openssl(key, digest, data, *options):
    command = ["openssl", "aes-128-cbc", "-md", digest, "-pass", f"pass:{key}", *options]
    return subprocess.run(command, input=data, capture_output=True, check=True).stdout


async def test_openssl_and_the_broker_take_each_others_shared_key_tokens(broker):
    now = int(time.time())
    for key, digest in [(KEY, "md5"), (OLD_KEY, "sha256")]:
        token = openssl(key, digest, f"{now} root".encode()).hex()
        async with connected(Client, broker.unix_url, f"token={token}") as client:
            assert (await client.call(".broker/currentClient", "info"))["userName"] == "root"
    for plain in [f"{now} nobody", f"+{now} root", f"{now} root\n", f"{now - 400} root", f"{now + 400} root"]:
        assert not await broker.accepts(openssl(KEY, "md5", plain.encode()).hex()), plain
    ours = await broker.token("create", "shared-key", "--user", "root")
    assert openssl(KEY, "md5", bytes.fromhex(ours), "-d").endswith(b" root")


def thrift_value(protocol, kind):
    if kind == TType.MAP:
        count = protocol.readMapBegin()[2]
        return ({protocol.readString(): protocol.readString() for _ in range(count)}, protocol.readMapEnd())[0]
    if kind == TType.LIST:
        return ([protocol.readBinary() for _ in range(protocol.readListBegin()[1])], protocol.readListEnd())[0]
    return {TType.I32: protocol.readI32, TType.I64: protocol.readI64, TType.STRING: protocol.readBinary}[kind]()


def unseal(token):
    ordered = ".0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ_abcdefghijklmnopqrstuvwxyz"
    usual = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/"
    plain = keywrap.aes_key_unwrap(AES_KEY, base64.b64decode(token.translate(str.maketrans(ordered, usual)) + "=="))
    protocol, fields = TCompactProtocol(TMemoryBuffer(plain[8 : -plain[-1]])), {}
    protocol.readStructBegin()
    while (field := protocol.readFieldBegin())[1] != TType.STOP:
        fields[field[2]] = thrift_value(protocol, field[1])
        protocol.readFieldEnd()
    assert fields.pop(2) - fields.pop(1) == 86_400_000
    return fields


async def test_thrift_reads_our_sealed_tokens_and_a_new_list_revokes_them(broker, tmp_path):
    options = ["--application", "app", "--owner", str(OWNER), "--attribute", "a=b"]
    write = await broker.token("create", "sealed", "write", *options, "--label", "site=x")
    read = await broker.token("create", "sealed", "read", *options)
    assert unseal(write) == {3: 2, 5: OWNER.bytes, 6: OWNER.bytes, 7: b"app", 9: {"site": "x"}, 10: {"a": "b"}}
    assert unseal(read) == {3: 1, 7: b"app", 8: [b"app"], 9: [OWNER.bytes], 10: [], 11: OWNER.bytes, 13: {"a": "b"}}

    (tmp_path / f"trl/ops.full.1-{'0' * 32}.trl").write_text((await broker.token("inspect", write))["id"])

    async def is_refused():
        return not await broker.accepts(write)

    await until(is_refused)
    assert await broker.accepts(read)
