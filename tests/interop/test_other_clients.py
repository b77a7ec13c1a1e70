"""libshv-js from npm, shvcli from PyPI, and pySHV's habits without credentials."""

import asyncio
import json
import os
import pathlib
import pty
import sys
import termios

from conftest import PATIENCE, running_broker, shvhub, until
from peers import DEV, ROOT, Device, connected

HERE = pathlib.Path(__file__).parent


async def test_libshv_js_as_device_and_client(tmp_path):
    async with running_broker(tmp_path, "shvhub", "ws://127.0.0.1:0") as broker:
        url = await broker.find(r"listening on (ws://\S+)\n")
        environment = {**os.environ, "NODE_PATH": str(HERE.parents[1] / "target/node/node_modules")}
        node = await asyncio.create_subprocess_exec(
            "node", HERE / "libshv_js_peers.cjs", url, env=environment, stdout=asyncio.subprocess.PIPE
        )
        output, _ = await asyncio.wait_for(node.communicate(), PATIENCE)
    assert json.loads(output) == {
        "lsmod": ["", "lsmod"],
        "children": ["level"],
        "value": 7,
        "subscribed": ["**:*:*", ":ls:lsmod"],
        "level": 56,
        "grant": "dev",
        "noLevel": 0,
    }


async def test_shvcli_browses_calls_and_hears_signals(hub, tmp_path):
    keyboard, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (40, 120))
    screen = bytearray()
    asyncio.get_running_loop().add_reader(keyboard, lambda: screen.extend(os.read(keyboard, 4096)))

    async def shows(text):
        async def look():
            return text in screen

        await until(look)

    async with connected(Device, hub.urls["tcp"], f"{DEV}&devid=boiler") as device:
        # shvcli 0.8 hangs when Enter comes while its completion is still probing the tree.
        (tmp_path / ".shvcli.toml").write_text("option.autoprobe = false\n")
        program = pathlib.Path(sys.executable).with_name("shvcli")
        environment = {"HOME": str(tmp_path), "TERM": "xterm", "PROMPT_TOOLKIT_NO_CPR": "1"}
        shvcli = await asyncio.create_subprocess_exec(
            *[program, "--subscribe", "plant/**:*:*", f"{hub.urls['tcp']}?{ROOT}"],
            stdin=terminal,
            stdout=terminal,
            stderr=terminal,
            env=environment,
        )
        try:
            await shows(b">")
            os.write(keyboard, b"plant:ls\r")
            await shows(b"boiler")
            os.write(keyboard, b"plant/boiler/level:set 4321\r")
            await shows(b"chng")
            assert device.value == 4321
        finally:
            print(screen.decode(errors="replace"))
            shvcli.kill()
            await shvcli.wait()
            asyncio.get_running_loop().remove_reader(keyboard)


async def test_a_pyshv_device_without_credentials_reaches_quarantine(web):
    async with connected(Device, web.unix_url, "devid=new"):
        await web.command("quarantine", "approve", "new")
        assert await shvhub("--url", f"{web.unix_url}?{ROOT}", "call", "plant/new/level:get") == b"0\n"
