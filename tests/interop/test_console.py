"""The web console in headless Chromium."""

import asyncio
import contextlib
import os
import re
import signal
import urllib.parse

from conftest import PATIENCE
from peers import DEV, Client, Device, connected
from playwright.async_api import expect
from shv.chainpack import ChainPack

MARKUP = "<img src=x onerror=alert(1)><b>'\"&amp;"
expect.set_options(timeout=PATIENCE * 1000)


async def sign_in(page, path, user="root", password="root-secret"):
    """With the keyboard alone."""
    await page.goto(path)
    await expect(page.get_by_label("User")).to_be_focused()
    for text, key in [(user, "Tab"), (password, "Enter")]:
        await page.keyboard.type(text)
        await page.keyboard.press(key)


async def assert_fits_and_is_text(page):
    assert await page.locator("main b, main img").count() == 0
    await page.set_viewport_size({"width": 360, "height": 700})
    assert await page.evaluate("() => document.documentElement.scrollWidth") == 360


async def knock(web, stack, param):
    """Logs in with no client library."""
    reader, writer = await asyncio.open_unix_connection(web.folder / "broker.sock")
    stack.callback(writer.close)
    message = b"\x01\x8b\x48\x41\x4a\x86\x05login\xff\x8a\x41" + ChainPack.pack(param) + b"\xff"
    writer.write((0x8000 + len(message)).to_bytes(2) + message)
    await reader.read(1)


async def test_signing_out_revokes_the_session(web, page):
    await sign_in(page, "/", password="wrong")
    await expect(page.get_by_role("alert")).to_have_text("The user or the password is wrong.")
    await sign_in(page, "/")
    await expect(page.get_by_text("root at gw")).to_be_visible()
    await page.reload()
    (cookie,) = await page.context.cookies()
    await page.get_by_role("button", name="Sign out").click()
    await expect(page.get_by_label("Password")).to_be_visible()
    assert "invalid token" in await web.command("token", "inspect", cookie["value"])


async def test_a_link_signs_in_or_says_that_it_cannot(web, page):
    await page.goto("/login/00?redirect_url=/lines")
    await expect(page.get_by_role("alert")).to_contain_text("not valid")
    token = await web.command("token", "create", "shared-key", "--user", "viewer")
    await page.goto(f"/login/{token}?redirect_url=/lines")
    await expect(page.get_by_role("alert")).to_have_text("Your roles do not allow .broker:lines.")
    assert page.url == f"{web.url}/lines" and token not in web.log.read_text()


async def test_a_device_full_of_markup_is_listed_read_set_called_and_watched(web, page):
    await sign_in(page, "/devices")
    async with connected(Device, web.unix_url, f"{DEV}&devid={urllib.parse.quote(MARKUP)}") as device:
        link = page.get_by_role("link", name=f"plant/{MARKUP}")
        await expect(link).to_be_visible()
        await assert_fits_and_is_text(page)
        await link.click()
        for cpon, shown in [('"<b>x"', '"<b>x"'), ("[1,", "not valid CPON")]:
            await page.get_by_label("Parameter of echo").fill(cpon)
            await page.keyboard.press("Enter")
            await expect(page.get_by_role("listitem").filter(has=page.get_by_label("Call echo"))).to_contain_text(shown)

        await page.get_by_role("link", name="level").press("Enter")
        await page.get_by_role("button", name="Watch").click()
        await page.get_by_label("New value").fill("41")
        await page.keyboard.press("Enter")
        await expect(page.locator(".value")).to_have_text("41")
        await expect(page.locator(".plot .line").first).to_have_attribute("d", re.compile(r" 91\.67.*V8\.33"))
        await device.level.signal("<b>y")
        await expect(page.get_by_role("cell", name='"<b>y"')).to_be_visible()
        await assert_fits_and_is_text(page)
        await page.get_by_role("link", name="level").press("ArrowUp")
        await expect(page.get_by_role("link", name="level")).not_to_be_focused()
    await expect(page.get_by_role("link", name="plant")).to_have_count(0)


async def test_a_missing_port_and_a_wrong_baud_rate_are_plain(web, page):
    await sign_in(page, "/lines")
    await expect(page.get_by_text("1 of 2 with a problem")).to_be_visible()
    with os.fdopen(os.open(web.far_end, os.O_WRONLY | os.O_NOCTTY), "wb") as port:
        port.write(b"\xfe\x80" * 50)
    await expect(page.get_by_text("check the baud rate")).to_be_visible()
    await assert_fits_and_is_text(page)


async def test_devices_are_approved_and_rejected_and_tokens_made_and_revoked(web, page):
    await sign_in(page, "/access")
    with contextlib.ExitStack() as stack:
        for name in [MARKUP, "stranger"]:
            await knock(web, stack, {"options": {"device": {"deviceId": name}}})
        await expect(page.get_by_label(f"Approve {MARKUP}")).to_be_visible()
        await assert_fits_and_is_text(page)
        await page.get_by_label(f"Approve {MARKUP}").press("Enter")
        await page.get_by_label("Reject stranger").click()
        await expect(page.get_by_text("No device is waiting.")).to_be_visible()
        assert await web.command("ls", "plant") == MARKUP

    await page.get_by_label("Role", exact=True).fill("device")
    await page.get_by_label("Valid until").fill("2100-01-01T00:00")
    await page.get_by_role("button", name="Create").click()
    await expect(page.get_by_label("The new token")).to_have_value(re.compile(r"^\w{48}$"))
    await page.get_by_label("Kind").select_option("shared-key")
    await page.get_by_label("User", exact=True).fill("viewer")
    await page.get_by_role("button", name="Create").click()
    await expect(page.get_by_label("The new token")).to_have_value(re.compile("^53616c"))
    async with connected(Client, web.unix_url, f"token={await page.get_by_label('The new token').input_value()}"):
        page.once("dialog", lambda dialog: dialog.accept())
        await page.get_by_role("row").filter(has_text="shared-key").get_by_role("button").click()
        await web.find("(session ended: the token has been revoked)")


async def test_clients_are_sorted_and_disconnected(web, page):
    with contextlib.ExitStack() as stack:
        for name in ["b", "a", "c"]:
            login = {"type": "PLAIN", "user": "dev", "password": "abc"}
            await knock(web, stack, {"login": login, "options": {"device": {"deviceId": name}}})
        await sign_in(page, "/access?client-filter=PLANT")
        clients = page.locator("section").filter(has=page.get_by_role("heading", name="Clients"))
        await expect(clients.get_by_role("link")).to_have_text(["plant/a", "plant/b", "plant/c"])
        await clients.get_by_role("button", name="Mounted at").click(click_count=2)
        await expect(clients.get_by_role("link")).to_have_text(["plant/c", "plant/b", "plant/a"])

        page.once("dialog", lambda dialog: dialog.accept())
        await clients.get_by_role("row").filter(has_text="plant/b").get_by_role("button").click()
        await expect(clients.get_by_role("link")).to_have_text(["plant/c", "plant/a"])


async def test_many_devices_make_a_small_page(web, page):
    with contextlib.ExitStack() as stack:
        for number in range(int(os.environ.get("CONSOLE_DEVICES", "600"))):
            login = {"type": "PLAIN", "user": "dev", "password": "abc"}
            await knock(web, stack, {"login": login, "options": {"device": {"deviceId": f"d{number:05}"}}})
        await sign_in(page, "/devices")
        await page.get_by_role("button", name="Next").click()
        await expect(page.get_by_role("row").nth(1)).to_contain_text("d00100")
        assert await page.get_by_role("row").count() == 101
        await page.get_by_label("Filter").fill("D00599")
        await page.get_by_role("link", name="plant/d00599").click()
        await expect(page.get_by_role("heading", name="plant/d00599")).to_be_visible()
        await page.go_back()
        await expect(page.get_by_label("Filter")).to_have_value("D00599")
        await page.goto("/tree?path=plant/d00599")
        await expect(page.get_by_role("link", name="d00599")).to_have_attribute("aria-current", "true")
        assert await page.get_by_role("link").count() < 220


async def test_the_console_shows_a_silent_broker_and_carries_on_after_it(web, page):
    async with connected(Device, web.unix_url, f"{DEV}&devid=a") as device:
        await sign_in(page, "/tree?path=plant/a/level")
        await page.get_by_role("button", name="Watch").click()
        web.process.send_signal(signal.SIGSTOP)
        try:
            await expect(page.get_by_text("The connection to the broker is lost")).to_be_visible()
        finally:
            web.process.send_signal(signal.SIGCONT)
        await expect(page.get_by_text("The connection to the broker is lost")).to_be_hidden()
        await page.get_by_label("Call get").click()
        await expect(page.locator(".answer").first).to_have_text("0")
        await device.level.signal(5)
        await expect(page.get_by_role("cell", name="5", exact=True)).to_be_visible()
