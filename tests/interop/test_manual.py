"""The examples of the README and of docs/, as they stand there."""

import asyncio
import os
import pathlib
import re
import signal
import sys
import tomllib

import pytest
from conftest import PATIENCE, SHVHUB, Program, free_port, shvhub, until

PROJECT = pathlib.Path(__file__).parents[2]
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").glob("*.md"))]
# The stage `firmware` builds the examples of these.
GUIDES = {"firmware.md", "c.md"}
# These need a board or a server. The tests of updates and of bridges do what they do.
NEED_OTHERS = {"updates.md", "bridges.md"}
# These change the machine or take long. tests/run and tests/release do what they do, but for systemd's own.
RUN_ELSEWHERE = re.compile(
    r"(\w+=\S+ )*(sudo )?(cargo|rustup|tests/|packaging/|hil/|target/|apt|systemctl|journalctl|usermod|ulimit)"
    r"|sudo (rm|install) .*/var/lib/shvhub"
)
RUNS_UNTIL_STOPPED = re.compile(r"shvhub (serve|watch)\b")
# What the examples take to be there already.
ROLES = {"field": "", "operator": 'access.cmd = "**:*"', "admin": 'access.su = "**:*"'}
PREPARATION = """
sudo() { "$@"; }
"""


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def completed(fragment):
    defined = tomllib.loads(fragment).get("role", {})
    return fragment + "".join(f"\n[role.{name}]\n{rules}" for name, rules in ROLES.items() if name not in defined)


async def bash(script, folder, **variables):
    path = f"{pathlib.Path(SHVHUB).parent}:{pathlib.Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = {"PATH": path, "HOME": str(folder), **variables}
    pipe = asyncio.subprocess.PIPE
    return await asyncio.create_subprocess_exec(
        *["bash", "-e", "-o", "pipefail", "-c", PREPARATION + script],
        cwd=folder,
        env=environment,
        stdin=pipe,
        stdout=pipe,
        stderr=asyncio.subprocess.STDOUT,
        start_new_session=True,
    )


async def succeeds(script, folder, **variables):
    process = await bash(script, folder, **variables)
    output, _ = await asyncio.wait_for(process.communicate(b"a password\n"), 4 * PATIENCE)
    assert process.returncode == 0, f"{script}\n{output.decode()}"
    return output.decode()


@pytest.fixture
async def folder(tmp_path):
    """With the certificates that the manual's own commands make, and the other files that it names."""
    [commands] = [block for block in blocks(PROJECT / "docs/tls.md", "sh") if "openssl req -x509" in block]
    await succeeds(commands.replace("central.example", "localhost"), tmp_path)
    await succeeds("openssl genpkey -algorithm ed25519 | openssl pkey -pubout > issuer.pem; mkdir trl", tmp_path)
    for name in ["update-key.pub.pem", "north.password", "bridge.password", "notes.txt"]:
        (tmp_path / name).write_text("a long secret\n")
    return tmp_path


@pytest.mark.parametrize("page", [page for page in PAGES if page.name not in GUIDES], ids=lambda page: page.name)
async def test_configurations_load_without_a_warning(page, folder):
    for fragment in blocks(page, "toml"):
        (folder / "example.toml").write_text(completed(fragment))
        assert "warning" not in await succeeds("shvhub check -c example.toml", folder), fragment


async def runs_until_stopped(line, folder, variables):
    if " serve" in line:
        variables = {"SHVHUB_STATE_DIR": str(folder / "second")}
        line += " --listen tcp://127.0.0.1:0"
    process = await bash(line, folder, **variables)
    try:
        while not re.search(
            b"listening on|watching", text := await asyncio.wait_for(process.stdout.readline(), PATIENCE)
        ):
            assert text, f"it has ended: {line}"
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        await process.wait()


@pytest.mark.parametrize("page", [it for it in PAGES if it.name not in GUIDES | NEED_OTHERS], ids=lambda it: it.name)
async def test_commands_work_on_the_demo(page, folder, null_modem):
    schemes = [block for block in blocks(PROJECT / "docs/tokens.md", "toml") if block.startswith("[tokens")]
    (folder / "hub.toml").write_text(completed("".join(schemes)))
    broker = Program(folder)
    listen = ["--listen", "tcp://127.0.0.1:0"]
    await broker.start(SHVHUB, "serve", "--demo", "--state-dir", "state", "-c", "hub.toml", *listen)
    try:
        await broker.find("(Press Ctrl-C)")
        token = await shvhub(
            "--state-dir", folder / "state", "token", "create", "jwt", "--user", "a", "--role", "operator"
        )
        variables = {"SHVHUB_STATE_DIR": str(folder / "state"), "TOKEN": token.decode().strip(), "KEY": "a key"}
        stand_ins = {
            "http://127.0.0.1:8080": await broker.find(r"listening on (http://\S+)\n"),
            "tcp://ann@gateway?password=secret": await broker.find(r"(tcp://demo@\S+)"),
            "release /dev/ttyACM0": "release " + await broker.find(r"listening on serial:(\S+)\n"),
            "/dev/ttyACM0": null_modem[0],
            "/dev/ttyUSB0": null_modem[1],
            "espflash": "true",
            "/var/backups/": "",
            "/etc/shvhub/shvhub.toml": "hub.toml",
        }
        for block in blocks(page, "sh"):
            for example, real in stand_ins.items():
                block = block.replace(example, real)
            lines = [line.split("  #")[0] for line in block.replace("\\\n", "").splitlines()]
            lines = [line for line in lines if not RUN_ELSEWHERE.match(line)]
            await succeeds("\n".join(line for line in lines if not RUNS_UNTIL_STOPPED.match(line)), folder, **variables)
            for line in filter(RUNS_UNTIL_STOPPED.match, lines):
                await runs_until_stopped(line, folder, variables)
    finally:
        await broker.stop()


async def test_the_chain_mounts_the_gateway_in_the_central_broker(folder):
    port, brokers = free_port(), []
    for name, config in zip(["central", "gateway"], blocks(PROJECT / "docs/chains.md", "toml"), strict=True):
        config = config.replace("0.0.0.0:3756", f"127.0.0.1:{port}").replace("central.example", f"localhost:{port}")
        (folder / f"{name}.toml").write_text(config)
        brokers.append(Program(folder))
        more = ["--demo", "--listen", "tcp://127.0.0.1:0"] if name == "gateway" else []
        await brokers[-1].start(SHVHUB, "serve", "--state-dir", name, "-c", f"{name}.toml", *more)

    async def is_reachable():
        call = await bash("shvhub --state-dir central call sites/north/sensor/setpoint:get", folder)
        return await call.wait() == 0

    try:
        await until(is_reachable)
    finally:
        for broker in brokers:
            await broker.stop()


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"
