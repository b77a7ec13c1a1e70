"""pySHV reads from a request what the broker has checked, whatever else its header holds."""

import contextlib
import random

from peers import DEV, VIEWER, Client, Device, connected
from shv.rpcdef import RpcAccess
from shv.rpcdef.errors import RpcInvalidParamError, RpcMethodNotFoundError
from shv.rpcmessage import RpcMessage

OFFSETS = [0, 256, 1 << 16, 1 << 31, 1 << 32, -(1 << 32), 1 << 64]


class Recorder(Device):
    async def _message(self, message):
        if message.value.meta.get(9) == "level":
            self.seen.append((message.method, message.rpc_access))
        await super()._message(message)


async def test_generated_meta_keys_change_neither_the_method_nor_the_access(hub):
    generator = random.Random(1)
    async with (
        connected(Recorder, hub.urls["tcp"], f"{DEV}&devid=a") as device,
        connected(Client, hub.urls["tcp"], VIEWER) as viewer,
    ):
        device.seen = []
        send = viewer._send

        async def send_with_more_keys(message: RpcMessage):
            for _ in range(2):
                offset = generator.choice(OFFSETS)
                key = offset + generator.randrange(8, 20) if offset else generator.choice([17, 40, "10", "17"])
                message.value.meta[key] = 63 if key == 17 else generator.choice(["set", 63])
            await send(message)

        viewer._send = send_with_more_keys
        for _ in range(200):
            with contextlib.suppress(RpcInvalidParamError, RpcMethodNotFoundError):
                await viewer.call("plant/a/level", "get")
        assert set(device.seen) == {("get", RpcAccess.READ)}
        assert 10 < len(device.seen) < 190
