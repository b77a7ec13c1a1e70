"""Brokers as processes, and a null-modem cable between two pseudo-terminals."""

import asyncio
import contextlib
import json
import os
import pathlib
import re
import shutil
import socket
import sys
import tty

import pytest
from playwright.async_api import async_playwright

PATIENCE = 30
SHVHUB = os.environ.get("SHVHUB_BIN", str(pathlib.Path(__file__).parents[2] / "target/debug/shvhub"))
PYSHVBROKER = str(pathlib.Path(sys.executable).with_name("pyshvbroker"))

# In the dialect that both brokers read.
CONFIG = """
name = "gw"
listen = [LISTEN]

[user.root]
password = "root-secret"
role = "root"
[user.dev]
sha1pass = "a9993e364706816aba3e25717850c26c9cd0d89d"
role = ["device", "browse"]
[user.viewer]
password = "viewer-secret"
role = ["viewer", "browse"]

[role.root]
mountPoints = "**"
access.dev = "**:*"
access.su = [".broker/tokens:*", ".broker/users:*"]
[role.device]
mountPoints = ["free/*"]
[role.viewer]
access.rd = "plant/**:get"
access.wr = ["plant/?y/l[a-f]vel:s*"]
[role.browse]
access.bws = ["**:ls", "**:dir"]

[[autosetup]]
role = "device"
deviceId = ["pump*"]
mountPoint = "pumps/%u-%I"
[[autosetup]]
role = "device"
deviceId = "?*"
mountPoint = "plant/%d%i"
"""


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not (result := await condition()):
            await asyncio.sleep(0.01)
    return result


class Program:
    """A process that runs in a folder and logs to a file there."""

    def __init__(self, folder):
        self.folder = folder
        self.log = folder / "log"

    async def start(self, *command):
        with self.log.open("w") as log:
            self.process = await asyncio.create_subprocess_exec(*command, cwd=self.folder, stdout=log, stderr=log)

    async def find(self, pattern):
        async def search():
            return re.search(pattern, self.log.read_text())

        return (await until(search))[1]

    async def stop(self):
        with contextlib.suppress(ProcessLookupError):
            self.process.terminate()
        await self.process.wait()
        print(self.log.read_text())


@contextlib.asynccontextmanager
async def running_broker(folder, kind, *listen, more=""):
    """Listens on `broker.sock` in any case, which `unix_url` leads to."""
    folder.mkdir(exist_ok=True)
    urls = ", ".join(f'"{url}"' for url in [*listen, "unix:broker.sock"])
    (folder / "broker.toml").write_text(CONFIG.replace("LISTEN", urls) + more)
    broker = Program(folder)
    command = [SHVHUB, "--state-dir", "state", "serve"] if kind == "shvhub" else [PYSHVBROKER]
    await broker.start(*command, "-c", "broker.toml")

    async def listening():
        with contextlib.suppress(OSError):
            _, writer = await asyncio.open_unix_connection(folder / "broker.sock")
            writer.close()
            return True

    try:
        await until(listening)
        broker.unix_url = f"unix:{folder}/broker.sock"
        yield broker
    finally:
        await broker.stop()


async def outcome_of(*arguments, stdin=b""):
    """The exit status, the output and the errors of a command."""
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(SHVHUB, *arguments, stdin=pipe, stdout=pipe, stderr=pipe)
    output, errors = await asyncio.wait_for(process.communicate(stdin), PATIENCE)
    return process.returncode, output, errors.decode()


async def shvhub(*arguments, stdin=b""):
    status, output, errors = await outcome_of(*arguments, stdin=stdin)
    assert status == 0, errors
    return output


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Gateway(Program):
    """shvhub, to be stopped and started at will. As a context manager, it runs."""

    def __init__(self, folder, more="", listen='"unix:broker.sock"', name="gw"):
        super().__init__(folder)
        folder.mkdir(exist_ok=True)
        self.unix_url = f"unix:{folder}/broker.sock"
        self.head = CONFIG.replace("LISTEN", listen).replace('"gw"', f'"{name}"')
        self.configure(more)

    def configure(self, more):
        (self.folder / "broker.toml").write_text(self.head + more)

    async def boot(self, *before, options=()):
        await self.start(*before, SHVHUB, "--state-dir", "state", "serve", "-c", "broker.toml", *options)

        async def is_up():
            assert self.process.returncode is None, self.log.read_text()
            return (await self.attempt("call", ".app:ping"))[0] == 0

        await until(is_up)

    async def kill(self):
        self.process.kill()
        await self.process.wait()

    async def attempt(self, *arguments):
        return await outcome_of("--state-dir", self.folder / "state", *arguments)

    async def command(self, *arguments):
        return (await shvhub("--state-dir", self.folder / "state", *arguments)).decode()

    async def json(self, *arguments):
        return json.loads(await self.command("--json", *arguments))

    async def shows(self, test, *arguments):
        """Waits until the JSON of a command passes the test."""

        async def look():
            _, output, _ = await self.attempt("--json", *arguments)
            return output and test(found := json.loads(output)) and [found]

        return (await until(look))[0]

    async def __aenter__(self):
        await self.boot()
        return self

    async def __aexit__(self, *_):
        await self.stop()


@pytest.fixture
async def null_modem():
    """The paths of two serial ports that are wired to each other."""
    loop = asyncio.get_running_loop()
    ports = [os.openpty(), os.openpty()]

    def carry(source, target):
        os.write(target, os.read(source, 4096))

    for (master, slave), (other, _) in zip(ports, reversed(ports), strict=True):
        tty.setraw(slave)
        loop.add_reader(master, carry, master, other)
    yield [os.ttyname(slave) for _, slave in ports]
    for master, slave in ports:
        loop.remove_reader(master)
        os.close(master)
        os.close(slave)


@pytest.fixture
async def hub(tmp_path, null_modem):
    """shvhub, with a URL for each way in."""
    async with running_broker(tmp_path, "shvhub", "tcp://127.0.0.1:0", f"serial:{null_modem[0]}") as broker:
        broker.urls = {"tcp": await broker.find(r"listening on (tcp://\S+)\n"), "serial": f"serial:{null_modem[1]}"}
        await broker.find("(line open)")
        yield broker


@pytest.fixture
async def web(tmp_path, null_modem):
    """shvhub with its console, a serial line that leads to `far_end`, and one that is missing."""
    more = """
        [http]
        listen = "127.0.0.1:0"
        [history]
        [enrolment]
        unknownDevices = "quarantine"
        role = "device"
        [tokens]
        sharedKey.keys = "a shared key"
        sealed = { aesKey = "hex:KEY", hashKey = "hex:KEY", role = "viewer" }
    """.replace("KEY", "5a" * 16)
    async with running_broker(tmp_path, "shvhub", f"serial:{null_modem[0]}", "serial:missing", more=more) as broker:

        async def command(*arguments):
            return (await shvhub("--state-dir", tmp_path / "state", *arguments)).decode().strip()

        broker.url = await broker.find(r"listening on (http://\S+)\n")
        broker.command, broker.far_end = command, null_modem[1]
        yield broker


@pytest.fixture
async def page(web):
    """Fails the test on an uncaught error, a breach of the content policy, or a request to another host."""
    async with async_playwright() as playwright:
        program = shutil.which("google-chrome") or shutil.which("chromium")
        browser = await playwright.chromium.launch(executable_path=program)
        opened, faults = await browser.new_page(base_url=web.url), []
        opened.on("pageerror", faults.append)
        opened.on("console", lambda message: "Security Policy" in message.text and faults.append(message.text))
        opened.on("request", lambda request: request.url.startswith(web.url) or faults.append(request.url))
        yield opened
        await browser.close()
        assert not faults
