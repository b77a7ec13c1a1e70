"""TLS files as the command `openssl` makes them: each works, or the message gives the cause and the cure."""

import asyncio
import subprocess

import pytest
from conftest import SHVHUB, running_broker
from peers import ROOT

FILES = """
new="-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
openssl req -x509 $new -subj /CN=first -keyout first.key -out first.pem
openssl req -x509 $new -subj /CN=second -keyout second.key -out second.pem
openssl req -x509 $new -subj /CN=localhost -keyout self.key -out self.pem
cat first.pem second.pem > both.pem
sign() {
    openssl req $new -subj /CN=$1 -keyout $1.key | openssl x509 -req -CA $2.pem -CAkey $2.key -out $1.pem "${@:3}"
}
sign server first -extfile <(echo subjectAltName=IP:127.0.0.1)
sign nameless first -extfile <(echo basicConstraints=CA:FALSE)
sign root second -extfile <(echo basicConstraints=CA:FALSE)
sign viewer first -extfile <(echo basicConstraints=CA:FALSE)
openssl x509 -in server.pem -outform DER -out server.der
openssl pkey -in server.key -outform DER -out server-key.der
openssl x509 -in first.pem -outform DER -out first.der
openssl pkey -in server.key -aes128 -passout pass:secret -out locked.key
touch index
printf '[ca]\\ndefault_ca=own\\n[own]\\ndatabase=index\\ndefault_md=sha256\\ndefault_crl_days=1\\n' > ca.cnf
ca="openssl ca -config ca.cnf -cert first.pem -keyfile first.key"
$ca -revoke viewer.pem
$ca -gencrl -out unnumbered.crl
echo crlnumber=number >> ca.cnf
echo 01 > number
$ca -gencrl -out first.crl
openssl crl -in first.crl -outform DER -out first-crl.der
"""
# Since OpenSSL 3.2, only this option gives what `openssl x509 -req` always gave.
OLD = "openssl req $new -subj /CN=old -keyout old.key -x509v1 -CA first.pem -CAkey first.key -out old.pem"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    subprocess.run(["bash", "-ec", f"{FILES}{OLD} || sign old first"], cwd=folder, check=True, capture_output=True)
    return folder


async def attempt(files, *arguments):
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(SHVHUB, *arguments, cwd=files, stdout=pipe, stderr=pipe)
    output, errors = await process.communicate()
    assert b"Other" not in errors
    return "works" if process.returncode == 0 else (output + errors).decode()


@pytest.mark.parametrize(
    ("server", "client", "outcome"),
    [
        ("cert=@server.der&key=@server-key.der", f"ca=first.der&{ROOT}", "works"),
        ("cert=@old.pem&key=@old.key", f"verify=false&{ROOT}", "works"),
        ("cert=@self.pem&key=@self.key", f"verify=false&{ROOT}", "works"),
        (
            "cert=@old.pem&key=@old.key",
            "ca=first.pem",
            "version 1, which has no extensions; sign it again with `openssl",
        ),
        ("cert=@self.pem&key=@self.key", "ca=self.pem", "basicConstraints=critical,CA:FALSE"),
        ("cert=@nameless.pem&key=@nameless.key", "ca=first.pem", "subjectAltName=DNS:HOST"),
        ("cert=@server.pem&key=@server.key", "ca=second.pem", "no authority that is trusted"),
        ("@&ca=@both.pem&crl=@first-crl.der", "ca=first.pem&cert=root.pem&key=root.key", "works"),
        ("@&ca=@both.pem&crl=@first.crl", "ca=first.pem&cert=viewer.pem&key=viewer.key", "refused our certificate"),
        ("@&ca=@second.pem&crl=@first.crl", "ca=first.pem&cert=root.pem&key=root.key", "refused our certificate"),
        ("@&ca=@first.pem&verify=true", f"ca=first.pem&{ROOT}", "needs a client certificate"),
    ],
)
async def test_a_handshake(tmp_path, files, server, client, outcome):
    options = server.replace("@&", "cert=@server.pem&key=@server.key&").replace("@", f"{files}/")
    async with running_broker(tmp_path, "shvhub", f"ssl://127.0.0.1:0?{options}") as broker:
        url = await broker.find(r"listening on (ssl://\S+)\n")
        assert outcome in await attempt(files, "--url", f"{url}?{client}", "call", ".app:name")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("cert=server.pem&key=server.key&ca=first.pem&crl=unnumbered.crl", "`openssl ca -gencrl` again"),
        ("cert=server.pem&key=locked.key", "`openssl pkey -in"),
        ("cert=server.pem&key=root.key", "root.key is not the key of"),
        ("cert=server.key&key=server.pem", "starts with a PEM block PRIVATE KEY"),
    ],
)
async def test_files_that_cannot_be_used(files, options, cause):
    (files / "hub.toml").write_text(f'listen = "ssl://127.0.0.1:0?{options}"')
    assert cause in await attempt(files, "check", "-c", "hub.toml")
