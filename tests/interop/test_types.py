"""Type descriptions against pySHV's parser and validator, and the commands and controls that use them."""

import asyncio
import contextlib
import decimal
import json
import os
import pty
import random

import pytest
import websockets
from conftest import PATIENCE, SHVHUB, until
from peers import DEV, Device, connected
from playwright.async_api import expect
from shv.cpon import Cpon
from shv.rpcdef import RpcDir
from shv.rpcmessage import RpcMessage
from shv.rpctypes import rpctype_parse
from test_console import assert_fits_and_is_text, sign_in
from test_http import fetch

PROPERTIES = {
    "label": ("s(0,8)", ""),
    "mode": ("i[import,export]", 0),
    "gain": ("d(0,2,2)dB", decimal.Decimal("1.00")),
    "on": ("b", False),
    "plan": ("i{u(600)s:delay,i[a,b]|n:kind}", {0: 5, 1: 1}),
    "hertz": ("fHz", 49.97999954223633),
    "tiny": ("f", 0.00001234),
    "odd": ("i<b>V", 1),
    "free": ("DirParam", 1),
}


class Meter(Device):
    def __init__(self, *args, **kwargs):
        self.values = {name: value for name, (_, value) in PROPERTIES.items()}
        super().__init__(*args, **kwargs)

    def _ls(self, path):
        yield from super()._ls(path)
        yield from [] if path else PROPERTIES

    def _dir(self, path):
        yield from super()._dir(path)
        if path in PROPERTIES:
            yield RpcDir.getter(result=PROPERTIES[path][0], signal=True)
            yield RpcDir.setter(param=PROPERTIES[path][0])

    async def _method_call(self, request):
        if request.path in PROPERTIES and request.method == "get":
            return self.values[request.path]
        if request.path in PROPERTIES and request.method == "set":
            self.values[request.path] = request.param
            return await self._send(RpcMessage.signal(request.path, value=request.param))
        return await super()._method_call(request)


def description(rng, depth=0):
    def limits(numbers):
        return ",".join(rng.choice([str(number), ""]) for number in sorted(rng.sample(numbers, 2)))

    def fields(numbered=False):
        keys = sorted(rng.sample(range(0, 60, 5), 3))
        items = [
            f"{description(rng, depth + 1)}:f{key}" + rng.choice(["", f":{key}"] if numbered else [""]) for key in keys
        ]
        return ",".join(items[: rng.randint(1, 3)])

    unit = rng.choice(["", "V", "°C", "km per h"])
    simple = [
        *["b", "t", "?", "s", "x", "s(3)", "s(1,3)", "x(0,2)", "i(-^8,>8)", "u(>4)", "i[a,b:-5,c]", f"f{unit}"],
        f"i({limits(range(-9, 9))}){unit}",
        f"u({limits(range(1, 9))}){unit}",
        f"d({limits([-1.5, 0.25, 3, 10])},{rng.choice(['', 1, 2])}){unit}",
        "u[b:a,i[x,y,z]:c,u(3,9):d:6]",
    ]
    nested = [
        lambda: f"[{description(rng, depth + 1)}]" + rng.choice(["", "(2)", "(1,4)"]),
        lambda: f"i{{{description(rng, depth + 1)}}}",
        lambda: f"{{{description(rng, depth + 1)}}}",
        lambda: f"[{fields()}]",
        lambda: f"{{{fields()}}}",
        lambda: f"i{{{fields(numbered=True)}}}",
        lambda: rng.choice([it for it in simple if it != "?"]) + "|n",
    ]
    return rng.choice(simple) if depth > 1 or rng.random() < 0.4 else rng.choice(nested)()


def spelled(outline):
    """The description that an outline stands for."""
    kind, unit = outline["kind"], outline.get("unit", "")
    limits = ",".join("" if limit is None else f"{limit:g}" for limit in outline.get("limits", []))
    match kind:
        case "int" | "uint":
            return f"{kind[0]}({limits}){unit}"
        case "decimal":
            return f"d({limits},{'' if outline['places'] is None else outline['places']}){unit}"
        case "string" | "blob":
            return f"{'s' if kind == 'string' else 'x'}({limits})"
        case "enum":
            return "i[" + ",".join(f"{name}:{number}" for number, name in outline["names"]) + "]"
        case "list":
            return f"[{spelled(outline['item'])}]({limits})"
        case "map" | "imap":
            return f"{kind[:-3]}{{{spelled(outline['item'])}}}"
        case "oneOf":
            return "|".join(map(spelled, outline["choices"]))
        case "record":
            frame = {"Tuple": "[%s]", "Struct": "i{%s}", "KeyStruct": "{%s}", "Bitfield": "u[%s]"}[outline["layout"]]
            key = ":{key}" if frame[0] in "iu" else ""
            return frame % ",".join(f"{spelled(it['type'])}:{it['name']}{key.format(**it)}" for it in outline["fields"])
    return {"any": "?", "null": "n", "bool": "b", "time": "t", "double": f"f{unit}"}[kind]


@contextlib.asynccontextmanager
async def asking(web):
    token = await web.command("token", "create", "shared-key", "--user", "root")
    cookie = {"Cookie": (await fetch(web.url, "GET", f"/login/{token}")).headers["Set-Cookie"].split(";")[0]}
    async with websockets.connect(web.url.replace("http", "ws") + "/socket", additional_headers=cookie) as socket:

        async def ask(text, **question):
            await socket.send(json.dumps({"id": 1, "type": text, **question}))
            return json.loads(await socket.recv()).get("result")

        yield ask


async def test_descriptions_mean_what_they_mean_to_pyshv_and_values_pass_its_validator(web):
    rng, accepted = random.Random(1), 0
    words = ["0", "3", "-9", "9", "0.25", "0.3", "1.125", "c", "on", "abc", "null", "1,2", "6162", "a=1,c=z,d=9"]
    async with asking(web) as ask:
        for text in (description(rng) for _ in range(400)):
            theirs = rpctype_parse(text)
            assert rpctype_parse(spelled((await ask(text))["outline"])) == theirs, text
            for word in words:
                if cpon := await ask(text, read=word):
                    assert theirs.validate(Cpon.unpack(cpon)) is None, f"{text} {word} {cpon}"
                    accepted += 1
    assert accepted > 500


async def test_set_and_tree_use_the_types_and_call_does_not(web):
    async with connected(Meter, web.unix_url, f"{DEV}&devid=m") as meter:
        for name, word in [
            ("label", "south"),
            ("mode", "export"),
            ("gain", "1.25"),
            ("plan", "delay=9"),
            ("free", "[1]"),
        ]:
            await web.command("set", f"plant/m/{name}", word)
        assert [meter.values[name] for name in ["label", "mode", "plan", "free"]] == ["south", 1, {0: 9, 1: 1}, [1]]
        with pytest.raises(AssertionError, match="expected a number from 0 to 2 dB, in steps of 0.01"):
            await web.command("set", "plant/m/gain", "-3")

        tree = await web.command("tree", "plant/m")
        for line in ["mode = export", "gain = 1.25 dB", "hertz = 49.98 Hz", "plan = {delay: 9 s, kind: b}"]:
            assert line in tree
        assert await web.command("call", "plant/m/hertz:get") == "49.97999954223633p0"
        assert json.loads(await web.command("tree", "plant/m/mode", "--json"))["value"] == 1


@pytest.mark.parametrize(("open_ends", "shown"), [(pty.openpty, "export"), (os.pipe, "1")])
async def test_watch_names_values_only_on_a_terminal(web, open_ends, shown):
    reading, writing = open_ends()
    async with connected(Meter, web.unix_url, f"{DEV}&devid=m"):
        command = [SHVHUB, "--state-dir", web.folder / "state", "watch", "plant/m/mode", "-n", "1"]
        watch = await asyncio.create_subprocess_exec(*command, stdout=writing, stderr=asyncio.subprocess.PIPE)
        await watch.stderr.readline()
        await web.command("set", "plant/m/mode", "export")
        await asyncio.wait_for(watch.wait(), PATIENCE)
    assert os.read(reading, 99).decode().strip() == f"plant/m/mode:get:chng {shown}"
    os.close(reading)
    os.close(writing)


async def test_the_console_has_a_control_for_each_type(web, page):
    async def becomes(name, value):
        async def is_so():
            return meter.values[name] == value

        await until(is_so)

    async with connected(Meter, web.unix_url, f"{DEV}&devid=m") as meter:
        await sign_in(page, "/tree?path=plant/m/on")
        await page.get_by_role("switch", name="New value").click()
        await becomes("on", True)

        await page.get_by_role("link", name="mode").click()
        await page.get_by_role("combobox", name="New value").select_option("export")
        await expect(page.locator(".value")).to_have_text("export")

        await page.get_by_role("link", name="gain").click()
        number = page.get_by_role("spinbutton", name="New value")
        await expect(number).to_have_attribute("max", "2")
        await number.fill("")
        await number.press_sequentially("0,2")
        assert "decimal point" in await number.evaluate("field => field.validationMessage")
        await number.fill("")
        await number.fill("1.25")
        await number.press("Enter")
        await becomes("gain", decimal.Decimal("1.25"))

        await page.get_by_role("link", name="plan", exact=True).click()
        await expect(page.get_by_label("kind").first).to_have_value("b")
        await page.get_by_label("delay").first.fill("60")
        await page.keyboard.press("Enter")
        await becomes("plan", {0: 60, 1: 1})

        for name, text in [("tiny", "0.00001234"), ("odd", "1 <b>V")]:
            await page.get_by_role("link", name=name).click()
            await expect(page.locator(".value")).to_have_text(text)
        await assert_fits_and_is_text(page)
