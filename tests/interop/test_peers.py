"""pySHV's clients and devices on our broker."""

import asyncio

import pytest
from conftest import SHVHUB, Program, until
from peers import DEV, ROOT, VIEWER, Client, Device, connected
from shv.rpcdef import RpcAccess, RpcMethodCallExceptionError, RpcMethodNotFoundError

WAYS = pytest.mark.parametrize("device_way,client_way", [("tcp", "tcp"), ("serial", "tcp"), ("tcp", "serial")])


@WAYS
async def test_a_device_is_mounted_browsed_called_and_heard(hub, device_way, client_way):
    async with connected(Client, hub.urls[client_way], ROOT) as client:
        assert await client.peer_shv_version() == (3, 0)
        assert await client.subscribe("**:*:*")
        async with connected(Device, hub.urls[device_way], f"{DEV}&devid=py"):
            assert await client.next_signal() == ("", "ls", "lsmod", {"plant": True})
            assert await client.ls("plant") == ["py"]
            assert [method.name for method in await client.dir("plant/py/level")] == ["dir", "ls", "get", "set"]
            every_byte = bytes(range(256)) * 4
            assert await client.call("plant/py", "echo", every_byte) == every_byte
            assert await client.call("plant/py", "whoami") == ["root:gw", RpcAccess.DEVEL]
            await client.call("plant/py/level", "set", 5)
            assert await client.next_signal() == ("plant/py/level", "get", "chng", 5)


@WAYS
async def test_a_slow_call_reports_progress_and_can_be_aborted(hub, device_way, client_way):
    async with (
        connected(Device, hub.urls[device_way], f"{DEV}&devid=py") as device,
        connected(Client, hub.urls[client_way], ROOT) as client,
    ):
        progress = asyncio.Queue()
        call = asyncio.create_task(client.call("plant/py", "slow", progress=progress.put))
        assert await progress.get() == 0.5
        call.cancel()
        await device.cancelled.wait()

        call = asyncio.create_task(client.call("plant/py", "slow", progress=progress.put, query_timeout=0.05))
        assert [await progress.get() for _ in range(3)] == [0.5] * 3
        device.release.set()
        assert await call == "done"


async def test_the_brokers_own_nodes_suit_pyshv(hub):
    async with connected(Client, hub.urls["tcp"], ROOT) as client:
        for path in ["", ".app", ".broker", ".broker/client", ".broker/currentClient"]:
            for method in await client.dir(path):
                if method.Flag.GETTER in method.flags:
                    assert await client.call(path, method.name) is not None
        own_id = (await client.call(".broker/currentClient", "info"))["clientId"]
        assert await client.call(f".broker/client/{own_id}/.app", "name") == "pyshv-client"
        assert (await client.call(".app", "date")).year >= 2025


async def test_wrong_passwords_and_missing_rights_are_the_errors_that_pyshv_expects(hub):
    with pytest.raises(RpcMethodCallExceptionError):
        await Client.connect(f"{hub.urls['tcp']}?user=root&password=wrong")
    async with connected(Client, hub.urls["tcp"], VIEWER) as viewer:
        with pytest.raises(RpcMethodNotFoundError):
            await viewer.call(".broker", "clients")


async def test_a_session_token_logs_pyshv_in(hub):
    class Asking(Client):
        async def _login(self):
            nonce = (await self.call("", "hello"))["nonce"]
            self.token = await self.call("", "login", self.login.to_shv(nonce, {"session": True}))

    async with (
        connected(Asking, hub.urls["tcp"], VIEWER) as first,
        connected(Client, hub.urls["tcp"], f"token={first.token}") as second,
    ):
        assert (await second.call(".broker/currentClient", "info"))["userName"] == "viewer"


async def test_a_device_on_a_line_logs_in_again_when_it_is_disconnected(hub):
    async with (
        connected(Device, hub.urls["serial"], f"{DEV}&devid=py"),
        connected(Client, hub.urls["tcp"], ROOT) as root,
    ):
        old_id = (await root.call(".broker", "mountedClientInfo", "plant/py"))["clientId"]
        await root.call(".broker", "disconnectClient", old_id)
        assert (await until(lambda: root.call(".broker", "mountedClientInfo", "plant/py")))["clientId"] != old_id


async def test_the_demo_sensor_is_live_for_pyshv(tmp_path):
    demo = Program(tmp_path)
    await demo.start(SHVHUB, "serve", "--demo", "--state-dir", "state", "--listen", "tcp://127.0.0.1:0")
    try:
        url, options = (await demo.find(r"(tcp://demo@\S+)\n")).split("?")
        async with connected(Client, url, options) as client:
            assert await client.ls("demo/sensor") == [".app", ".device", "temperature", "setpoint", "notes"]
            assert (await client.dir("demo/sensor/temperature"))[2].signals == {"chng": "d°C"}
            await client.call("demo/sensor/setpoint", "set", 35)
            await client.subscribe("demo/sensor/temperature:get:chng")
            assert (await client.next_signal())[3] < (await client.next_signal())[3]
    finally:
        await demo.stop()


async def test_a_pyshv_device_on_a_line_is_not_paced(hub):
    async with (
        connected(Device, hub.urls["serial"], f"{DEV}&devid=py") as device,
        connected(Client, hub.urls["tcp"], ROOT) as client,
    ):
        waiting = [asyncio.create_task(client.call("plant/py", "slow")) for _ in range(50)]
        assert await asyncio.gather(*(client.call("plant/py", "echo", n) for n in range(200))) == list(range(200))
        device.release.set()
        assert await asyncio.gather(*waiting) == ["done"] * 50
        (line,) = await client.call(".broker", "lines")
        assert (line["window"], line["unansweredCalls"]) == (None, 0)
