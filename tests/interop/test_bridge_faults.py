"""The bridges, with devices that are busy, hang or change, and with servers that have limits."""

import asyncio
import contextlib
import json

import nats
from conftest import Gateway, until
from peers import DEV, ROOT, connected
from servers import mosquitto, mqtt_client, nats_server
from shv.rpcapi.client import SHVClient
from shv.rpcdef import RpcAccess, RpcDir, RpcMethodCallExceptionError, RpcTryAgainLaterError
from shv.rpcmessage import RpcMessage
from test_bridges import bridge, entities
from test_history import QUICK

PLANT = "shvhub/gw/plant"
BUSY = RpcTryAgainLaterError("warming up")


def board(gateway, name, login=None, **properties):
    """Each property is a type and a value. A value that is an exception is what `get` fails with."""

    class Board(SHVClient):
        def __init__(self, *args, **kwargs):
            self.values = {path: value for path, (_, value) in properties.items()}
            self.calls = []
            self.failures = {}
            super().__init__(*args, **kwargs)

        def _ls(self, path):
            yield from super()._ls(path)
            if not str(path):
                yield from properties

        def _dir(self, path):
            yield from super()._dir(path)
            if str(path) in properties:
                kind = properties[str(path)][0]
                yield RpcDir.getter(result=kind)
                yield RpcDir.setter(param=kind)
                yield RpcDir("reset", param="n", result="n", access=RpcAccess.COMMAND)

        async def _method_call(self, request):
            path = str(request.path)
            if request.method in self.failures:
                self.calls.append(f"{path}:{request.method}")
                raise self.failures[request.method]
            if request.method not in ["get", "set", "reset", "hang"]:
                return await super()._method_call(request)
            self.calls.append(f"{path}:{request.method}")
            if request.method == "hang":
                await asyncio.Event().wait()
            if request.method == "set":
                self.values[path] = request.param
            if request.method == "get" and isinstance(self.values[path], Exception):
                raise self.values[path]
            return self.values[path] if request.method == "get" else None

        async def signal(self, path, value):
            await self.client.send(RpcMessage.signal(path, value=value))

        async def signal_new_nodes(self):
            await self.client.send(RpcMessage.signal("", "lsmod", "ls", {"new": True}))

    return connected(Board, gateway.unix_url, login or f"{DEV}&devid={name}")


async def holds(test):
    async def look():
        return test()

    await until(look)


def announced(client):
    return sorted(
        (topic.split("/")[1], json.loads(text)["name"])
        for topic, text in dict(client.latest).items()
        if topic.endswith("/config") and text and "/button/" not in topic
    )


@contextlib.asynccontextmanager
async def on_mqtt(folder, more=""):
    async with mosquitto(folder / "server", f"allow_anonymous true\n{more}") as server:
        url = f"mqtt://127.0.0.1:{server.port}"
        async with mqtt_client(server.port) as client, Gateway(folder, bridge("mqtt", url)) as gateway:
            client.server, client.url = server, url
            await client.sees("shvhub/gw/$availability", "online")
            yield gateway, client


async def test_what_a_device_has_lost_goes_also_after_a_restart_or_a_reload(tmp_path):
    async with on_mqtt(tmp_path) as (gateway, client):
        async with board(gateway, "a", x=("i", 1), y=("i", 2), z=("i", 3)):
            await holds(lambda: len(announced(client)) == 3)
        async with board(gateway, "a", x=("i", 1), z=("i", 3)):
            await client.sees(f"{PLANT}/a/y", "")
        client.publish(f"{PLANT}/a/x/set", "7", retain=True).wait_for_publish()
        await gateway.stop()
        await gateway.boot()
        async with board(gateway, "a", x=("i", 1)) as device:
            await client.sees(f"{PLANT}/a/z", "")
            await holds(lambda: announced(client) == [("number", "x")])
            gateway.configure("[role.reader]\naccess.rd = 'plant/**:*'\n" + bridge("mqtt", client.url, role="reader"))
            await gateway.command("reload")
            await holds(lambda: announced(client) == [("sensor", "x")])
            assert [client.latest[f"{PLANT}/a/{topic}"] for topic in ["x", "x/set"]] == ["1", "7"]
            assert "x:set" not in device.calls


async def test_a_property_that_has_no_value_yet_hides_nothing(tmp_path):
    mode = ("i[off,auto]", RpcMethodCallExceptionError("no reading"))
    async with (
        on_mqtt(tmp_path) as (gateway, client),
        board(gateway, "a", a=("i", 1), late=("i", BUSY), mode=mode, z=("i", 3)) as device,
    ):
        await holds(lambda: [name for _, name in announced(client)] == ["a", "late", "z", "mode"])
        await device.signal("mode", 1)
        await client.sees(f"{PLANT}/a/mode", '"auto"')
        device.values["late"] = 2
        await client.sees(f"{PLANT}/a/late", "2")
        assert [device.calls.count(f"{path}:get") for path in "az"] == [1, 1]


async def test_a_survey_that_meets_errors_removes_nothing(tmp_path):
    async with on_mqtt(tmp_path) as (gateway, client), board(gateway, "a", x=("?", 1)) as device:
        await holds(lambda: announced(client))
        await device.signal("unlisted", 2)
        for method, path, failure in [("ls", "", RpcMethodCallExceptionError("no")), ("get", "x", BUSY)]:
            device.failures, device.calls = {method: failure}, []
            await device.signal_new_nodes()
            # The second is from the survey's next turn.
            await holds(lambda call=f"{path}:{method}": device.calls.count(call) >= 2)
            assert announced(client) and client.latest[f"{PLANT}/a/x"] == "1"

        device.failures, device.values["x"] = {}, 3
        await device.signal_new_nodes()
        await client.sees(f"{PLANT}/a/x", "3")
        client.publish(f"{PLANT}/a/x/set", "4")
        await client.sees(f"{PLANT}/a/x", "4")
        assert client.latest[f"{PLANT}/a/unlisted"] == "2"


async def test_a_value_that_cannot_be_published_spoils_nothing_else(tmp_path):
    async with on_mqtt(tmp_path) as (gateway, client), board(gateway, "a", x=("s", "small")) as device:
        await client.sees(f"{PLANT}/a/x", '"small"')
        await device.signal("/".join("n" * 205), 1)
        await device.signal("x", "v" * 40_000)
        await client.sees(f"{PLANT}/a/x", "")
        assert client.server.log.read_text().count("as shvhub-gw") == 1


async def test_a_server_that_refuses_a_message_is_named_as_a_cause(tmp_path):
    async with on_mqtt(tmp_path, "max_packet_size 10000") as (gateway, _), board(gateway, "a", x=("s", "v" * 20_000)):
        await gateway.find("(refuses a message for its size)")


async def test_commands_are_typed_and_a_device_that_hangs_holds_up_only_its_own(tmp_path):
    async with (
        on_mqtt(tmp_path) as (gateway, client),
        board(gateway, "a", x=("i", 1)),
        board(gateway, "b", x=("s", "")) as healthy,
    ):
        await client.sees(f"{PLANT}/b/x", '""')
        for _ in range(600):
            client.publish(f"{PLANT}/a/x/$call/hang", "null")
        client.publish(f"{PLANT}/b/x/set", "[1]")
        await client.sees(f"{PLANT}/b/x", '"[1]"')
        await client.sees(f"{PLANT}/a/x/$error", lambda text: "too many commands wait" in text)

        client.publish(f"{PLANT}/b/x/$call/reset", "", retain=True)
        await client.sees(f"{PLANT}/b/x/$error", lambda text: "send null" in text)
        healthy.failures["dir"] = BUSY
        client.publish(f"{PLANT}/b/x/set", "9")
        await client.sees(f"{PLANT}/b/x/$error", lambda text: "warming up" in text)
        assert "x:reset" not in healthy.calls and healthy.values["x"] == "[1]"


async def test_a_device_below_a_forgotten_one_outlasts_a_restart_of_the_server(tmp_path):
    async with on_mqtt(tmp_path, "persistence true\npersistence_location ./") as (gateway, client):
        async with board(gateway, "b", x=("i", 1)):
            await client.sees(f"{PLANT}/b/x", "1")
        await client.sees(f"{PLANT}/b/$availability", "offline")
        await gateway.command("fleet", "forget", "plant/b")
        await client.sees(f"{PLANT}/b/x", "")
        async with board(gateway, "", f"{ROOT}&devmount=plant/b/sub", x=("i", 5)) as device:
            await client.sees(f"{PLANT}/b/sub/x", "5")
            await client.server.stop()
            await client.server.boot()
            async with mqtt_client(client.server.port) as later:
                # The answer to a command shows that the bridge has seen what the server had kept.
                async def is_set():
                    later.publish(f"{PLANT}/b/sub/x/set", "6")
                    return later.latest.get(f"{PLANT}/b/sub/x") == "6"

                await until(is_set)
                assert later.latest[f"{PLANT}/b/sub/$availability"] == "online" and entities(later)
                assert device.values["x"] == 6


@contextlib.asynccontextmanager
async def on_nats(folder, more=""):
    """Gives the gateway and a client, whose `records` are the signals that the stream has taken."""
    async with nats_server(folder / "server", f"jetstream {{store_dir: data}}\n{more}") as server:
        url = f"nats://127.0.0.1:{server.port}"
        async with await nats.connect(url) as client:
            client.records = []

            async def keep(message):
                if (record := json.loads(message.data)).get("signal") == "chng":
                    client.records.append(record)

            await client.jetstream().add_stream(name="SHV", subjects=["shv.*.history.>"], duplicate_window=0.1)
            await client.jetstream().subscribe("shv.*.history.>", cb=keep, ordered_consumer=True)
            async with Gateway(folder, QUICK + bridge("nats", url)) as gateway:
                await gateway.shows(lambda status: status["services"] and not status["problems"], "status")
                yield gateway, client


async def test_records_that_the_stream_has_removed_are_not_sent_again(tmp_path):
    async with on_nats(tmp_path) as (gateway, client):
        for first in [0, 40, 80]:
            async with board(gateway, "a") as device:
                for value in range(first, first + 40):
                    await device.signal("x", value)
                await holds(lambda last=first + 40: len(client.records) >= last)
            if first == 40:
                # A record is sent only when the position before its page has been written.
                async with board(gateway, "marker"):
                    await until(lambda: has_message_of(client, "plant/marker"))
                await gateway.stop()
            await client.jetstream().purge_stream("SHV")
            if first == 40:
                await gateway.boot()
        assert sorted(record["result"] for record in client.records) == list(range(120))
        assert "records wait" not in gateway.log.read_text()


async def test_a_stream_that_is_made_anew_gets_the_whole_log(tmp_path):
    async with on_nats(tmp_path) as (gateway, client), board(gateway, "a") as device:
        for value in range(5):
            await device.signal("x", value)
        await holds(lambda: len(client.records) == 5)
        streams = client.jetstream()
        await streams.delete_stream("SHV")
        await streams.add_stream(name="SHV", subjects=["shv.*.history.>"])
        await device.signal("x", 5)

        async def has_all():
            return (await streams.stream_info("SHV")).state.messages >= len(["mounted", *range(6)])

        await until(has_all)


async def has_message_of(client, path):
    state = (await client.jetstream().stream_info("SHV")).state
    numbers = range(state.first_seq, state.last_seq + 1)
    return any([path.encode() in (await client.jetstream().get_msg("SHV", number)).data for number in numbers])


async def test_a_record_that_is_too_large_for_the_server_goes_without_its_value(tmp_path):
    async with on_nats(tmp_path, "max_payload: 65536") as (gateway, client), board(gateway, "a") as device:
        for value in ["v" * 40_000, *range(40)]:
            await device.signal("x", value)
        await holds(lambda: len(client.records) == 41)
        first = min(client.records, key=lambda record: record["id"])
        assert (first["path"], first["result"], first["tooLarge"]) == ("plant/a/x", None, True)


async def test_over_nats_a_device_that_hangs_holds_up_only_its_own_calls(tmp_path):
    async with on_nats(tmp_path) as (gateway, client), board(gateway, "a"), board(gateway, "b", x=("i", 1)):
        refusals = await client.subscribe("refusals")
        for _ in range(200):
            await client.publish("shv.gw.call", b'{"path":"plant/a/x","method":"hang"}', reply="refusals")
        reply = await client.request("shv.gw.call", b'{"path":"plant/b/x","method":"get"}', timeout=20)
        assert json.loads(reply.data)["result"] == 1
        assert json.loads((await refusals.next_msg(20)).data)["error"]["code"] == 13
