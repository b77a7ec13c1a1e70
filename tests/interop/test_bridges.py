"""The bridges, against Mosquitto and real NATS servers."""

import asyncio
import contextlib
import json
import signal

import nats
from conftest import Gateway, Program, free_port, until
from peers import DEV, Device, connected
from servers import mosquitto, mqtt_client, nats_server
from test_history import QUICK, is_saved, report

PUMP = "shvhub/gw/bus/pump-1"


def bridge(kind, url, export="**", role="bridge"):
    rights = '[role.bridge]\naccess.cmd = ["plant/**:*", "bus/**:*", "demo/**:*"]\n'
    return f"{rights}[{kind}]\nurl = {json.dumps(url)}\nrole = '{role}'\nexport = '{export}'\n"


def entities(client):
    configs = {
        topic: json.loads(text) for topic, text in dict(client.latest).items() if topic.endswith("/config") and text
    }
    return {(it["device"]["name"], it["name"]): (topic.split("/")[1], it) for topic, it in configs.items()}


async def test_the_demo_is_published_announced_set_and_called(tmp_path):
    async with mosquitto(tmp_path / "server") as server, mqtt_client(server.port) as client:
        client.publish(f"{PUMP}/speed/set", "7", retain=True).wait_for_publish()
        gateway = Gateway(tmp_path, bridge("mqtt", f"mqtt://127.0.0.1:{server.port}"))
        await gateway.boot(options=["--demo"])
        try:
            await client.sees(f"{PUMP}/speed", "600")
            client.publish(f"{PUMP}/speed/set", "9000")
            await client.sees(f"{PUMP}/speed/$error", lambda text: "from 0 to 3000 rpm" in text)
            assert client.latest[f"{PUMP}/speed"] == "600", "the retained command was not replayed"
            client.publish(f"{PUMP}/speed/set", "1200")
            await client.sees(f"{PUMP}/speed", "1200")
            client.publish(f"{PUMP}/.app/$call/name", "null")
            await client.sees(f"{PUMP}/.app/$result/name", '"shvhub-demo-pump"')
            client.publish("shvhub/gw/.broker/$call/reload", "null")
            await client.sees("shvhub/gw/.broker/$error", lambda text: json.loads(text)["error"]["code"] == 2)

            async def announced():
                return {("bus/pump-1", "speed"), ("demo/sensor", "temperature")} <= entities(client).keys()

            await until(announced)
            kind, speed = entities(client)["bus/pump-1", "speed"]
            assert (kind, speed["max"], speed["unit_of_measurement"], speed["device"]["sw_version"]) == (
                "number",
                3000,
                "rpm",
                "1.0.0",
            )
            await client.sees("shvhub/gw/bus/pump-4/$availability", "offline")

            client.latest.clear()
            client.publish("homeassistant/status", "online")
            await client.sees(f"{PUMP}/speed", "1200")
            await server.stop()
            await gateway.shows(lambda status: "no connection" in str(status["problems"]), "status")
            await gateway.command("set", "bus/pump-1/speed", "1300")
            client.latest.clear()
            await server.boot()
            await client.sees(f"{PUMP}/speed", "1300")
            await until(announced)
            await gateway.kill()
            await client.sees("shvhub/gw/$availability", "offline")
        finally:
            await gateway.stop()


async def test_odd_names_a_weak_role_and_a_forgotten_device(tmp_path):
    async with mosquitto(tmp_path / "server") as server, mqtt_client(server.port) as client:
        url, topic = f"mqtt://127.0.0.1:{server.port}", "shvhub/gw/plant/%2B%23"
        async with Gateway(tmp_path, bridge("mqtt", url, "plant/**")) as gateway:
            async with connected(Device, gateway.unix_url, f"{DEV}&devid=%2B%23") as device:
                await client.sees(f"{topic}/level", "0")
                client.publish(f"{topic}/level/set", "5")
                await client.sees(f"{topic}/level", "5")
                gateway.configure(bridge("mqtt", url, "plant/**", "viewer"))
                await gateway.command("reload")

                async def is_refused():
                    client.publish(f"{topic}/level/set", "5")
                    return f"{topic}/level/$error" in client.latest

                await until(is_refused)
                assert device.value == 5 and entities(client)
            await gateway.stop()
            await gateway.boot()
            await gateway.shows(lambda status: not status["problems"], "status")
            await gateway.command("fleet", "forget", "plant/+#")
            for gone in ["level", "$availability"]:
                await client.sees(f"{topic}/{gone}", "")
            assert not entities(client)


async def test_both_take_tls_and_credentials(tmp_path):
    (tmp_path / "passwords").touch()
    extensions = "-addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE"
    for command in [
        f"openssl req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost {extensions}",
        "mosquitto_passwd -b passwords gw secret",
    ]:
        tool = Program(tmp_path)
        await tool.start(*command.split())
        assert await tool.process.wait() == 0
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    async with (
        mosquitto(tmp_path / "mqtt", f"certfile {cert}\nkeyfile {key}\npassword_file {tmp_path}/passwords") as mqtt,
        nats_server(
            tmp_path / "nats",
            f'tls {{cert_file: "{cert}", key_file: "{key}"}}\nauthorization {{user: gw, password: secret}}',
        ) as server,
    ):

        def config(password):
            urls = [
                f"{scheme}://gw@localhost:{port}?ca={cert}&password={password}"
                for scheme, port in [("mqtts", mqtt.port), ("tls", server.port)]
            ]
            return bridge("mqtt", urls[0]) + f"[nats]\nurl = '{urls[1]}'\nrole = 'bridge'"

        async with Gateway(tmp_path, config("mistaken")) as gateway:
            await gateway.shows(
                lambda status: ["authoriz" in it.lower() for it in status["problems"]] == [True] * 2, "status"
            )
            assert "mistaken" not in gateway.log.read_text()
            gateway.configure(config("secret"))
            await gateway.command("reload")
            await gateway.shows(lambda status: len(status["services"]) == 2 and not status["problems"], "status")


async def test_nats_carries_signals_and_calls_and_a_frozen_server_stops_nothing(tmp_path):
    async with nats_server(tmp_path / "server") as server:
        url = f"nats://127.0.0.1:{server.port}"
        async with Gateway(tmp_path, bridge("nats", url)) as gateway, await nats.connect(url) as client:
            signals = await client.subscribe("shv.gw.signal.plant.*.level")
            await client.flush()
            await gateway.shows(lambda status: status["services"] and not status["problems"], "status")

            async def call(**request):
                return json.loads((await client.request("shv.gw.call", json.dumps(request).encode(), timeout=30)).data)

            async with connected(Device, gateway.unix_url, f"{DEV}&devid=a.b") as device:
                assert await call(path="plant/a.b/level", method="set", param=4) == {"result": None, "cpon": "null"}
                message = await signals.next_msg(30)
                assert (message.subject, json.loads(message.data)["result"]) == ("shv.gw.signal.plant.a%2Eb.level", 4)
                for path, method in [(".broker", "clients"), ("/.broker/currentClient", "info")]:
                    assert (await call(path=path, method=method))["error"]["code"] == 2
                await signals.unsubscribe()
                server.process.send_signal(signal.SIGSTOP)
                try:
                    for _ in range(100):
                        await device.level.signal("x" * 200_000)
                    assert await gateway.json("call", "plant/a.b/level:get") == 4
                finally:
                    server.process.send_signal(signal.SIGCONT)


async def test_three_gateways_and_three_servers_keep_every_record_exactly_once(tmp_path):
    ports = [free_port() for _ in range(3)]
    routes = json.dumps([f"nats://127.0.0.1:{port}" for port in ports])
    async with contextlib.AsyncExitStack() as stack:
        servers = {}
        for name, port in zip("abc", ports, strict=True):
            more = f'server_name: {name}\njetstream {{store_dir: data}}\ncluster {{name: c, listen: "127.0.0.1:{port}", routes: {routes}}}'
            servers[name] = await stack.enter_async_context(nats_server(tmp_path / name, more))
        urls = [f"nats://127.0.0.1:{server.port}" for server in servers.values()]
        client = await stack.enter_async_context(await nats.connect(urls, reconnect_time_wait=0.2))
        streams = client.jetstream(timeout=2)

        async def when_able(work):
            async def attempt():
                with contextlib.suppress(nats.errors.Error, TimeoutError):
                    return await work()

            return await until(attempt)

        await when_able(
            lambda: streams.add_stream(name="SHV", subjects=["shv.*.history.>"], num_replicas=3, duplicate_window=0.2)
        )
        config = QUICK + bridge("nats", urls, "plant/**")
        gateways = [
            await stack.enter_async_context(Gateway(tmp_path / name, config, name=name)) for name in ["g0", "g1", "g2"]
        ]

        async def stream_with(least):
            info = await streams.stream_info("SHV")
            return info.state.messages >= least and info

        await asyncio.gather(*[report(gateway, range(1000)) for gateway in gateways])
        leader = servers[(await when_able(lambda: stream_with(300))).cluster.leader]
        leader.process.kill()
        # Frozen in the middle of its work, for the election and so for longer than the duplicate window.
        await is_saved(gateways[0])
        gateways[0].process.send_signal(signal.SIGSTOP)
        await asyncio.gather(*[report(gateway, range(1000, 1100)) for gateway in gateways[1:]])
        await when_able(lambda: stream_with(2200))
        await gateways[0].kill()
        await gateways[0].boot()
        await report(gateways[0], range(1000, 1100))
        # Each gateway also has its device's two comings and goings.
        total = (await when_able(lambda: stream_with(3 * 1104))).state.messages

        found = {f"g{number}": [] for number in range(3)}
        reader = await when_able(lambda: streams.subscribe("shv.*.history.>", ordered_consumer=True))
        for _ in range(total):
            message = await reader.next_msg(30)
            if (record := json.loads(message.data)).get("signal") == "chng":
                found[message.subject.split(".")[1]].append(record["result"])
        assert all(sorted(values) == list(range(1100)) for values in found.values())
