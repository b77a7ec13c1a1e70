"""Mosquitto and NATS as processes, and a client of the former."""

import asyncio
import contextlib
import os
import pathlib
import shutil
import sys

import paho.mqtt.client as paho
from conftest import Program, free_port, until

NATS = str(pathlib.Path(sys.executable).with_name("nats-server"))
MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")


class Server(Program):
    def __init__(self, folder, program, config):
        super().__init__(folder)
        folder.mkdir(exist_ok=True)
        self.port, self.program = free_port(), program
        (folder / "config").write_text(config.replace("PORT", str(self.port)))

    async def boot(self):
        await self.start(self.program, "-c", "config")
        await self.find("(running|Server is ready)")

    async def __aenter__(self):
        await self.boot()
        return self

    async def __aexit__(self, *_):
        await self.stop()


def mosquitto(folder, more="allow_anonymous true"):
    user = "user root\n" if os.geteuid() == 0 else ""
    return Server(folder, MOSQUITTO, f"{user}listener PORT 127.0.0.1\n{more}\n")


def nats_server(folder, more=""):
    return Server(folder, NATS, f'listen: "127.0.0.1:PORT"\n{more}\n')


@contextlib.asynccontextmanager
async def mqtt_client(port):
    """It keeps the last message of each topic in `latest`, and `sees` waits for one."""
    client, ready = paho.Client(paho.CallbackAPIVersion.VERSION2), asyncio.Event()
    loop, client.latest = asyncio.get_running_loop(), {}
    client.on_connect = lambda *_: client.subscribe("#")
    client.on_subscribe = lambda *_: loop.call_soon_threadsafe(ready.set)
    client.on_message = lambda _client, _data, message: client.latest.update({message.topic: message.payload.decode()})

    async def sees(topic, test):
        async def look():
            return topic in client.latest and (
                test(client.latest[topic]) if callable(test) else client.latest[topic] == test
            )

        await until(look)

    client.sees = sees
    client.connect("127.0.0.1", port)
    client.loop_start()
    try:
        await ready.wait()
        yield client
    finally:
        client.disconnect()
        client.loop_stop()
