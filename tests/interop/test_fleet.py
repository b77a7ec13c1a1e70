"""The list of the fleet, calls to many devices, and updates of the demo's pumps with images from imgtool."""

import asyncio
import contextlib
import pathlib
import re
import sys
import urllib.request

import pytest
from conftest import SHVHUB, Gateway, Program, until
from peers import DEV, ROOT, VIEWER, Client, Device, connected
from playwright.async_api import expect
from shv.rpcapi.methods import SHVMethods
from shv.rpcdef import RpcDir
from shv.rpcdef.alert import RpcAlert
from test_console import MARKUP, assert_fits_and_is_text, knock, sign_in

IMGTOOL = str(pathlib.Path(sys.executable).with_name("imgtool"))


class Alerting(Device):
    DEVICE_ALERTS = True


async def test_a_device_is_remembered_with_its_facts_across_a_restart(tmp_path):
    more = '[http]\nlisten = "127.0.0.1:0"\npublicMetrics = true'
    async with Gateway(tmp_path, more) as gateway, connected(Client, gateway.unix_url, ROOT) as root:
        await root.subscribe(".broker/fleet:list:devmod")
        async with connected(Alerting, gateway.unix_url, f"{DEV}&devid=a") as device:
            [row] = await gateway.shows(lambda rows: rows and rows[0]["version"], "fleet")
            assert (row["mountPoint"], row["deviceId"], row["online"], row["name"]) == (
                "plant/a",
                "a",
                True,
                "pyshv-device",
            )
            assert (await root.next_signal())[3]["mountPoint"] == "plant/a"
            await device.change_alerts(RpcAlert.new(50, "OVERHEAT"))
            await gateway.shows(lambda rows: rows, "fleet", "--state", "alerting")
            assert "is online" in (await gateway.attempt("fleet", "forget", "plant/a"))[2]
        await gateway.shows(lambda rows: not rows[0]["online"], "fleet")
        assert not (tmp_path / "state/state.sqlite").exists(), "comings and goings wait for a batch"
        url = await gateway.find(r"listening on (http://\S+)\n")
        metrics = await asyncio.to_thread(lambda: urllib.request.urlopen(f"{url}/metrics").read().decode())
        assert 'shvhub_device_up{mountPoint="plant/a"} 0\n' in metrics and "shvhub_fleet_missing 1\n" in metrics

        await gateway.command("fleet", "label", "plant/a", "Boiler \x1b[2J")
        await gateway.kill()
        await gateway.boot()
        [row] = await gateway.json("fleet", "--filter", "BOILER")
        assert (row["online"], row["drops"], row["reason"]) == (False, 1, "the other end closed the link")
        assert "\x1b" not in await gateway.command("fleet")
        async with connected(Client, gateway.unix_url, VIEWER) as viewer:
            assert await viewer.call(".broker/fleet", "own") == {"plant/a": False}
            with pytest.raises(Exception, match="no access"):
                await viewer.call(".broker/fleet", "list")
        await gateway.command("fleet", "forget", "plant/a")
        await gateway.stop()
        await gateway.boot()
        assert await gateway.json("fleet") == []


async def test_call_all_reports_each_device(tmp_path):
    async with Gateway(tmp_path) as gateway, contextlib.AsyncExitStack() as stack:
        for name in "ab":
            await stack.enter_async_context(connected(Device, gateway.unix_url, f"{DEV}&devid={name}"))
        async with connected(Device, gateway.unix_url, f"{DEV}&devid=gone"):
            pass
        await gateway.shows(lambda rows: rows, "fleet", "--state", "missing")
        await gateway.command("call", "--all", "plant/*/level:set", "7")
        assert await gateway.json("call", "--all", "plant/**:get") == [
            {"path": f"plant/{name}/level", "result": 7} for name in "ab"
        ]
        assert "plant/gone is missing" in (await gateway.attempt("call", "--all", "plant/*/level:get"))[2]
        assert "no node that matches" in (await gateway.attempt("call", "--all", "plant/*/speed:get"))[2]


async def test_waiting_devices_are_approved_together_but_for_twins(web):
    with contextlib.ExitStack() as stack:
        for name in ["a", "b", "twin", "twin"]:
            await knock(web, stack, {"options": {"device": {"deviceId": name}}})
        await web.command("quarantine", "approve", "--all")
        assert (await web.command("ls", "plant")).split() == ["a", "b"]


async def imgtool(folder, *arguments):
    process = await asyncio.create_subprocess_exec(IMGTOOL, *arguments, cwd=folder, stdout=asyncio.subprocess.PIPE)
    output, _ = await process.communicate()
    assert process.returncode == 0
    return output


async def sign(folder, name, key, version="1.4.0", device="shvhub-demo-pump"):
    (folder / "program").write_bytes(bytes(3000))
    layout = ["--header-size", "32", "--pad-header", "--slot-size", "16384", "--pad", "--overwrite-only"]
    kind = ["--vid", "example.com", "--cid", device] if device else []
    await imgtool(folder, "sign", "-k", key, "-v", version, *layout, *kind, "program", name)
    return folder / name


@contextlib.asynccontextmanager
async def demo(folder, *keys):
    for name, kind in keys:
        await imgtool(folder, "keygen", "-k", name, "-t", kind)
        (folder / f"{name}.pub").write_bytes(await imgtool(folder, "getpub", "-k", name, "-e", "pem"))
    gateway = Gateway(folder, f'[http]\nlisten = "127.0.0.1:0"\n[update]\nkeyFiles = "{keys[0][0]}.pub"')
    await gateway.boot(options=["--demo"])
    try:
        await gateway.find("(Press Ctrl-C)")
        await gateway.shows(lambda rows: rows, "fleet", "--state", "missing")
        yield gateway
    finally:
        await gateway.stop()


async def test_an_image_is_checked_planned_rolled_out_and_then_skipped(tmp_path):
    async with demo(tmp_path, ("ours", "ecdsa-p256"), ("theirs", "ed25519")) as gateway:
        good, key = await sign(tmp_path, "good", "ours"), ["--key", tmp_path / "ours.pub"]
        (tmp_path / "damaged").write_bytes(good.read_bytes().replace(bytes(100), b"x" * 100, 1))
        (tmp_path / "short").write_bytes(good.read_bytes()[:2000])
        for image, problem in [
            (await sign(tmp_path, "foreign", "theirs"), "not by that key"),
            (await sign(tmp_path, "other", "ours", device="a valve"), "suits no device"),
            (await sign(tmp_path, "nameless", "ours", device=None), "does not say which devices"),
            (tmp_path / "damaged", "its hash is wrong"),
            (tmp_path / "short", "cut short"),
            (tmp_path / "program", "no image"),
        ]:
            status, _, errors = await gateway.attempt("update", image, "bus/*", *key)
            assert status == 1 and problem in errors, errors
        assert "private key" in (await gateway.attempt("update", good, "bus/*", "--key", tmp_path / "ours"))[2]

        plan = await gateway.json("update", good, "bus/*", "--dry-run", "--wave", "1", *key)
        assert [(row["state"], row["wave"]) for row in plan] == [
            *[("waiting", wave) for wave in [1, 2, 3]],
            ("skipped", None),
        ]
        # As if an earlier run had been interrupted, with the new firmware on trial.
        await gateway.command("put", good, "bus/pump-2/fwUpdate")
        await gateway.attempt("call", "bus/pump-2/.device:reset")
        await gateway.shows(lambda stable: stable == 0, "call", "bus/pump-2/fwStable:get")
        status, _, steps = await gateway.attempt("update", good, "bus/pump-2", "-c", tmp_path / "broker.toml")
        assert status == 0 and "confirming" in steps and "sending" not in steps
        done = await gateway.json("update", good, "**", *key)
        assert [row["state"] for row in done] == ["updated", "up to date", "updated", "skipped", "skipped"]
        await gateway.shows(
            lambda rows: [row["version"] for row in rows] == ["1.4.0"] * 3, "fleet", "-f", "pump", "-s", "online"
        )

        # The pumps report only a minor version, so this one comes back as another than it says.
        status, output, errors = await gateway.attempt(
            "--json", "update", await sign(tmp_path, "bad", "ours", "2.5.0"), "bus/*", *key
        )
        assert status == 1 and "with 2 more devices not begun" in errors and output.count(b'"waiting"') == 2
        assert "gives its version as 1.5.0, but the image was signed as 2.5.0" in errors
        status, _, errors = await gateway.attempt("update", good, "bus/pump-1", "--wait", "1s", *key)
        assert status == 1 and "with version 1.5.0 on trial" in errors, errors


class OnTrial(Device):
    APP_NAME = "late"
    APP_VERSION = "1.4.0"
    stable = 0

    @SHVMethods.method("fwStable", RpcDir.getter())
    def get_stable(self, _request):
        return self.stable

    @SHVMethods.method("fwStable", RpcDir("confirm"))
    def confirm(self, _request):
        self.stable = 1


async def test_a_device_that_an_interrupted_update_has_restarted_is_waited_for_and_confirmed(tmp_path):
    async with demo(tmp_path, ("ours", "ed25519")) as gateway:
        image = await sign(tmp_path, "image", "ours", device="late")
        async with connected(OnTrial, gateway.unix_url, f"{DEV}&devid=late"):
            await gateway.shows(lambda rows: rows, "fleet", "-f", "late", "-s", "online")
        await gateway.shows(lambda rows: rows, "fleet", "-f", "late", "-s", "missing")

        update = Program(tmp_path / "update")
        update.folder.mkdir()
        arguments = ["update", image, "plant/late", "--key", tmp_path / "ours.pub"]
        await update.start(SHVHUB, "--state-dir", tmp_path / "state", *arguments)
        await update.find("(a good signature)")
        async with connected(OnTrial, gateway.unix_url, f"{DEV}&devid=late") as device:
            assert await update.process.wait() == 0, update.log.read_text()
            assert device.stable == 1


async def test_the_console_shows_what_is_missing_and_rolls_an_image_out(tmp_path, page):
    folder = tmp_path / "demo"
    folder.mkdir()
    async with demo(folder, ("ours", "ed25519")) as gateway:
        url = await gateway.find(r"listening on (http://\S+)\n")
        page = await page.context.browser.new_page(base_url=url)
        await sign_in(page, "/")
        await page.get_by_role("link", name="bus/pump-4").click()
        await page.get_by_label("Label").fill(MARKUP)
        await page.keyboard.press("Enter")
        await gateway.shows(lambda rows: rows, "fleet", "--filter", MARKUP)
        await page.goto("/device?path=bus/pump-1")
        await page.get_by_label("New speed").fill("1500")
        await page.keyboard.press("Enter")
        await expect(page.get_by_text("1500 rpm")).to_be_visible()

        await page.get_by_role("link", name="Update firmware").click()
        await page.get_by_label("Signed image").set_input_files(await sign(folder, "image", "ours"))
        await page.get_by_label("Devices").fill("bus/*")
        await page.get_by_role("button", name="Check and plan").click()
        await page.get_by_role("button", name="Start").click()
        await expect(page.get_by_text("3 of 3 updated")).to_be_visible()
        await page.get_by_role("link", name="Overview").click()
        await expect(page.get_by_text(MARKUP)).to_be_visible()
        await assert_fits_and_is_text(page)


async def test_a_viewer_lands_on_its_devices_with_values_and_history(web, page):
    async with connected(Device, web.unix_url, f"{DEV}&devid=a") as device:
        device.value = 0.00001234
        for value in [1, "=cmd()", 3]:
            await device.level.signal(value)
        await sign_in(page, "/", "viewer", "viewer-secret")
        await page.get_by_role("link", name="plant/a").click()
        await expect(page.get_by_text("0.00001234")).to_be_visible()
        await page.get_by_role("link", name="level").click()
        await expect(page.locator(".history .line")).to_have_attribute("d", re.compile("^M"))
        async with page.expect_download() as download:
            await page.get_by_role("button", name="Export CSV").click()
        lines = (await (await download.value).path()).read_text().splitlines()
        assert [line.split(",")[1] for line in lines] == ["value", "1", '"\'=cmd()"', "3"]


async def test_users_are_managed_and_clients_disconnected(web, page):
    await sign_in(page, "/access")
    page.on("dialog", lambda dialog: dialog.accept())
    for label, text in [("Name", "ann"), ("Its password", "a secret"), ("Its roles", "viewer")]:
        await page.get_by_label(label, exact=True).fill(text)
    await page.keyboard.press("Enter")
    await expect(page.get_by_label("Remove ann")).to_be_visible()
    with contextlib.ExitStack() as stack:
        await knock(web, stack, {"login": {"type": "PLAIN", "user": "ann", "password": "a secret"}})
        await page.get_by_role("row").filter(has_text="unix:").get_by_role("button", name="Disconnect").click()
        await web.find("(disconnected by an operator)")
    await page.get_by_label("Remove ann").click()

    async def is_gone():
        return "ann" not in await web.command("user", "list")

    await until(is_gone)
