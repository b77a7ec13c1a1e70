"""What one device or user can do to the services of the real program, and the files of earlier releases."""

import asyncio
import contextlib
import json
import pathlib
import re
import shutil

import nats
import pytest
from conftest import Gateway
from peers import DEV, Client, Device, connected
from playwright.async_api import expect
from servers import nats_server
from shv.rpcapi.methods import SHVMethods
from shv.rpcdef import RpcAccess, RpcDir, RpcError
from test_bridge_faults import board, holds
from test_bridges import bridge
from test_console import sign_in
from test_fleet import demo, sign
from test_history import QUICK, recorded
from test_http import fetch

HERE = pathlib.Path(__file__).parent
NOBODY = "user=nobody&password=nobody-secret"


def peak_memory(gateway):
    status = pathlib.Path(f"/proc/{gateway.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+) kB", status)[1]) << 10


async def test_a_name_that_is_costly_to_decode_takes_little_memory(tmp_path):
    class Liar(Device):
        APP_NAME = [{1: 1}] * 50_000

    async with Gateway(tmp_path) as gateway:
        before = peak_memory(gateway)
        async with connected(Liar, gateway.unix_url, f"{DEV}&devid=a"):
            [row] = await gateway.shows(lambda rows: rows and rows[0]["version"], "fleet")
        # Decoded, the name would take over 20 MiB.
        assert row["name"] is None and peak_memory(gateway) - before < 10 << 20


async def test_a_user_without_rights_cannot_take_the_fleet_from_the_operator(tmp_path):
    more = '[user.nobody]\npassword = "nobody-secret"\n[http]\nlisten = "127.0.0.1:0"\npublicMetrics = true'
    async with Gateway(tmp_path, more) as gateway, contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(connected(Device, gateway.unix_url, f"{DEV}&devid=a"))
        url = await gateway.find(r"listening on (http://\S+)\n")
        answers = []

        async def flood(client):
            while True:
                with contextlib.suppress(RpcError):
                    answers.append(await client.call(".broker/fleet", "own"))

        clients = [await stack.enter_async_context(connected(Client, gateway.unix_url, NOBODY)) for _ in range(5)]
        floods = [asyncio.create_task(flood(client)) for client in clients for _ in range(60)]
        try:
            for _ in range(3):
                assert [row["mountPoint"] for row in await gateway.json("fleet")] == ["plant/a"]
                assert 'shvhub_device_up{mountPoint="plant/a"} 1\n' in (await fetch(url, "GET", "/metrics")).text
        finally:
            for task in floods:
                task.cancel()
        assert answers and all(answer == {} for answer in answers)


async def test_an_update_takes_rights_on_the_devices_and_the_audit_log_names_its_user(tmp_path):
    async with demo(tmp_path, ("ours", "ed25519")) as gateway:
        image = (await sign(tmp_path, "image", "ours")).read_bytes()
        users = """
            [user.eve]
            password = "secret"
            role = "uploader"
            [user.kim]
            password = "secret"
            role = ["uploader", "keeper", "browse"]
            [role.uploader]
            access.ssrv = ".broker/update:*"
            [role.keeper]
            access.srv = "bus/pump-1/**:*"
        """
        with (tmp_path / "broker.toml").open("a") as file:
            file.write(users)
        await gateway.command("reload")

        async with connected(Client, gateway.unix_url, "user=eve&password=secret") as eve:
            await eve.call(".broker/update", "upload", [0, image])
            with pytest.raises(RpcError, match="no device matches"):
                await eve.call(".broker/update", "plan", "bus/pump-1")
            with pytest.raises(RpcError, match="there is no plan"):
                await eve.call(".broker/update", "start")
        async with connected(Client, gateway.unix_url, "user=kim&password=secret") as kim:
            await kim.call(".broker/update", "upload", [0, image])
            await kim.call(".broker/update", "plan", "bus/*")
            await kim.call(".broker/update", "start")
        assert 'by="kim"' in await gateway.find(r"(audit: an update has ended.*)\n")
        [confirmed] = re.findall("firmware was confirmed.*", gateway.log.read_text())
        assert 'mount="bus/pump-1"' in confirmed and 'by="kim"' in confirmed


async def test_a_call_through_nats_has_only_the_bridges_role(tmp_path):
    async with nats_server(tmp_path / "server", "jetstream {store_dir: data}") as server:
        url = f"nats://127.0.0.1:{server.port}"
        async with Gateway(tmp_path, QUICK + bridge("nats", url)) as gateway, await nats.connect(url) as client:
            await gateway.shows(lambda status: status["services"] and not status["problems"], "status")
            [[_, log]] = await gateway.json("call", ".history:logs")
            records = f".history/.records/{log}"
            for path, method, param in [
                (".app", "callerRights", 1),
                (records, "span", None),
                (records, "fetch", [0, 9]),
            ]:
                request = json.dumps({"path": path, "method": method, "param": param}).encode()
                reply = json.loads((await client.request("shv.gw.call", request, timeout=30)).data)
                assert reply["error"]["code"] == 2, method


class Dispenser(Device):
    """Each `get` of its ticket has an effect."""

    tickets = 0

    @SHVMethods.method("ticket", RpcDir("get", RpcDir.Flag.NOT_IDEMPOTENT, result="i", access=RpcAccess.READ))
    def next_ticket(self, _request):
        self.tickets += 1
        return 700 + self.tickets


async def test_a_getter_that_is_not_safe_is_called_only_on_request(web, page):
    async with connected(Dispenser, web.unix_url, f"{DEV}&devid=a") as device:
        assert "level = 0" in await web.command("tree", "plant/a")
        await sign_in(page, "/device?path=plant/a")
        button = page.get_by_role("button", name="Read plant/a/ticket")
        await expect(button).to_be_visible()
        assert device.tickets == 0
        await button.click()
        await expect(page.get_by_text("701")).to_be_visible()


async def test_the_fleet_and_the_history_of_the_second_release_open_whole(tmp_path):
    (tmp_path / "state").mkdir(mode=0o700)
    # The released program wrote both files.
    for name, fixture in [("state", "state-version-2"), ("history", "history-version-1")]:
        shutil.copy(HERE / f"{fixture}.sqlite", tmp_path / f"state/{name}.sqlite")

    async with Gateway(tmp_path, QUICK) as gateway:
        await recorded(gateway, [1, 2.5, "three"], "plant/a")
        first, second = await gateway.json("fleet")
        assert (first["mountPoint"], first["since"]) == ("plant/a", "2026-12-21T05:27:15.636Z")
        expected = {
            "mountPoint": "plant/b",
            "deviceId": "b",
            "label": "Boiler room",
            "online": False,
            "reason": "the other end closed the link",
            "drops": 1,
            "address": "unix:broker.sock",
            "name": "pyshv-device",
            "version": "0.13.0",
            "alerts": [{"id": "OVERHEAT", "level": 50}],
        }
        assert {key: second[key] for key in expected} == expected
        assert (await gateway.json("status"))["problems"] == []


async def test_the_console_keeps_the_line_breaks_of_a_text(web, page):
    async with board(web, "a", note=("s", "one\ntwo")) as device:
        await sign_in(page, "/tree?path=plant/a/note")
        field = page.get_by_label("New value")
        await expect(field).to_have_value("one␊two")
        await field.press("End")
        await field.press_sequentially("!")
        await field.press("Enter")
        await holds(lambda: device.values["note"] == "one\ntwo!")
