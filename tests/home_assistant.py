"""Real Home Assistant discovers the demo's devices, and sets a value.

Usage: home_assistant.py SHVHUB MOSQUITTO. It refuses to run where there is any network but loopback.
"""

import asyncio
import fcntl
import logging
import pathlib
import socket
import struct
import subprocess
import sys
import tempfile

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.helpers import device_registry

# The network namespace is this test's own, so the usual port is free.
CONFIG = """
name = "gateway"
role.home.access.cmd = ["bus/**:*", "demo/**:*"]
mqtt = { url = "mqtt://127.0.0.1:1883", role = "home" }
"""
# They would look for other hosts, and MQTT needs none of them.
LEFT_OUT = {"http", "network", "zeroconf", "file_upload", "websocket_api"}


def bring_loopback_up():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run this under `unshare --net`"
    set_flags, up = 0x8914, 1
    with socket.socket() as probe:
        fcntl.ioctl(probe, set_flags, struct.pack("16sH14x", b"lo", up))


async def start_home_assistant(folder):
    pathlib.Path(folder, "configuration.yaml").write_text("mqtt: []")
    hass = core.HomeAssistant(folder)
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update(LEFT_OUT)
    await hass.async_start()
    data = {"broker": "127.0.0.1", "port": 1883, "discovery": True}
    entry = config_entries.ConfigEntry(version=1, minor_version=1, domain="mqtt", title="", data=data, source="user")
    await hass.config_entries.async_add(entry)
    return hass


async def state_of(hass, entity, test):
    try:
        async with asyncio.timeout(60):
            while not ((state := hass.states.get(entity)) and test(state.state)):
                await asyncio.sleep(0.05)
    except TimeoutError:
        sys.exit(f"{entity} is not as expected among {hass.states.async_all()}")
    return state


async def check(folder, shvhub, gateway):
    hass = await start_home_assistant(folder)
    temperature = await state_of(hass, "sensor.demo_sensor_temperature", lambda text: text[0].isdigit())
    assert temperature.attributes["unit_of_measurement"] == "°C"
    speed = await state_of(hass, "number.bus_pump_1_speed", lambda text: text == "600")
    assert (speed.attributes["min"], speed.attributes["max"]) == (0, 3000)
    versions = {device.name: device.sw_version for device in device_registry.async_get(hass).devices.values()}
    assert versions["bus/pump-1"] == "1.0.0"

    await hass.services.async_call("number", "set_value", {"entity_id": speed.entity_id, "value": 1200}, blocking=True)
    await state_of(hass, speed.entity_id, lambda text: text == "1200")
    assert await asyncio.to_thread(subprocess.check_output, [*shvhub, "call", "bus/pump-1/speed:get"]) == b"1200\n"
    gateway.kill()
    await state_of(hass, speed.entity_id, lambda text: text == "unavailable")
    await hass.async_stop()


def main():
    bring_loopback_up()
    # Its cameras and images cannot start without the parts that are left out.
    for name in ["setup", "loader", "config_entries"]:
        logging.getLogger(f"homeassistant.{name}").disabled = True
    with tempfile.TemporaryDirectory() as folder:
        config, shvhub = pathlib.Path(folder, "gateway.toml"), [sys.argv[1], "--state-dir", folder]
        config.write_text(CONFIG)
        with subprocess.Popen([sys.argv[2]], stderr=subprocess.PIPE) as server:
            try:
                next(line for line in server.stderr if b"running" in line)
                with subprocess.Popen([*shvhub, "serve", "--demo", "-c", config], stdout=subprocess.DEVNULL) as gateway:
                    try:
                        asyncio.run(check(folder, shvhub, gateway))
                    finally:
                        gateway.kill()
            finally:
                server.kill()
    print("Home Assistant has discovered the demo, and set a value.")


main()
