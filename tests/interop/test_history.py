"""The history from outside: pySHV's validators, rights, power cuts, a full disk, clocks and a parent."""

import asyncio
import csv
import datetime
import glob
import io
import resource

import pytest
from conftest import Gateway, until
from peers import DEV, ROOT, VIEWER, Client, Device, connected
from shv import SHVIMap
from shv.chainpack import ChainPack
from shv.rpcmessage import RpcMessage
from shv.rpctypes import rpctype_parse

QUICK = '[history]\nrecord = "plant/**:*:*"\ncommitInterval = "100ms"\n'
EVER = datetime.datetime(1971, 1, 1, tzinfo=datetime.UTC)


async def report(gateway, values, name="a"):
    async with connected(Device, gateway.unix_url, f"{DEV}&devid={name}") as device:
        for value in values:
            await device.level.signal(value)
        await device.ping()


def values(rows):
    return [row["value"] for row in rows if row["signal"] == "chng"]


async def recorded(gateway, expected, path="plant"):
    return await gateway.shows(lambda rows: values(rows) == list(expected), "history", path, "--since", "1970-01-01")


async def is_saved(gateway):
    await gateway.shows(lambda status: status["unsaved"] == 0, "call", ".history:status")


def with_fake_time(*settings):
    """The start of a command whose wall clock follows these settings of libfaketime."""
    [library] = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    return ["env", f"LD_PRELOAD={library}", "DONT_FAKE_MONOTONIC=1", *settings]


def uplink_to(parent_folder, export=""):
    return f"""
        [[connect]]
        url = "unix:{parent_folder}/broker.sock?{ROOT}&devmount=sites/north"
        role = "root"
        {f'export = "{export}"' if export else ""}
    """


async def test_replies_pass_pyshvs_validators_and_outlast_a_kill(tmp_path):
    async with Gateway(tmp_path, QUICK) as gateway:
        await report(gateway, [1, "=1+1", {"a": 2.5}])
        await recorded(gateway, [1, "=1+1", {"a": 2.5}])
        await is_saved(gateway)
        await gateway.kill()
        await gateway.boot()
        async with connected(Client, gateway.unix_url, ROOT) as root:
            log = await root.call(".history/plant", "getLog", SHVIMap({1: EVER}))
            assert [(it[3], it[6]) for it in log][:2] == [("a", True), ("a/level", 1)]
            snapshot = await root.call(".history/plant/a/level", "getSnapshot")
            [name] = await root.ls(".history/.records")
            first, end, _ = await root.call(f".history/.records/{name}", "span")
            records = await root.call(f".history/.records/{name}", "fetch", [first, end - first])
            for kind, result in [("!getLogR", log), ("!getLogR", snapshot), ("!historyRecords", records)]:
                assert result and rpctype_parse(kind).validate(result) is None
            assert len(records) == end - first and snapshot[0][6] == {"a": 2.5}
            assert await root.call(f".history/.records/{name}", "fetch", [end + 5, 10]) == []
            newest = await root.call(".history", "getLog", {"until": EVER, "count": 1, "ri": "**:get:chng"})
            assert newest[0][6] == {"a": 2.5} and await root.ls(".history/plant/a") == ["level"]
        table = list(csv.reader(io.StringIO(await gateway.command("history", "plant/a/level", "--csv"))))
        assert [row[4] for row in table] == ["value", "1", "'=1+1", '{"a": 2.5}']


async def test_a_caller_sees_only_what_it_may_read(tmp_path):
    async with Gateway(tmp_path, "[history]") as gateway:
        await report(gateway, [1])
        await report(gateway, [2], "pump")
        await recorded(gateway, [1, 2], "")
        async with connected(Client, gateway.unix_url, VIEWER) as viewer:
            log = await viewer.call(".history", "getLog", SHVIMap({1: EVER, 4: "**:get:*"}))
            assert [it[6] for it in log] == [1]
            assert await viewer.call(".history/pumps/dev-0/level", "getPlot", SHVIMap({1: EVER})) == []
            assert await viewer.call(".history/pumps/dev-0/level", "getSnapshot") == []
            with pytest.raises(Exception, match="no such method"):
                await viewer.call(f".history/.records/{(await viewer.ls('.history/.records'))[0]}", "fetch", [0, 9])


async def test_a_flood_of_queries_is_refused_in_part_and_all_are_answered(tmp_path):
    async with Gateway(tmp_path, QUICK) as gateway:
        await report(gateway, [1])
        reader, writer = await asyncio.open_unix_connection(tmp_path / "broker.sock")
        login = {"login": {"type": "PLAIN", "user": "viewer", "password": "viewer-secret"}}
        codes = []
        for requests in [[("", "login", login)], [(".history", "getSnapshot", None)] * 200]:
            payloads = [b"\x01" + RpcMessage.request(*request).to_chainpack() for request in requests]
            writer.write(b"".join(ChainPack.pack_uint_data(len(payload)) + payload for payload in payloads))
            for _ in requests:
                first = (await reader.readexactly(1))[0]
                length = first if first < 128 else (first - 128) * 256 + (await reader.readexactly(1))[0]
                codes.append(ChainPack.unpack((await reader.readexactly(length))[1:]).get(3, {}).get(1))
        writer.close()
        assert set(codes[1:]) == {None, 13}


async def test_a_full_disk_and_a_damaged_file_stop_no_routing(tmp_path):
    async with Gateway(tmp_path, QUICK) as gateway:
        await report(gateway, [1])
        await is_saved(gateway)
        limit = resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, (0, resource.RLIM_INFINITY))
        await report(gateway, [2, "x" * 100_000])
        await gateway.shows(lambda status: "cannot be written" in str(status["problems"]), "status")
        await recorded(gateway, [1, 2])
        resource.prlimit(gateway.process.pid, resource.RLIMIT_FSIZE, limit)
        await gateway.shows(lambda status: status["problems"] == [], "status")
        await is_saved(gateway)
        await gateway.kill()
        await gateway.boot()
        rows = await recorded(gateway, [1, 2], "")
        assert [row["value"]["lost"] for row in rows if row["signal"] == "gap"] == [1]

        await gateway.stop()
        (tmp_path / "state/history.sqlite").write_bytes(b"damaged" * 1000)
        await gateway.boot()
        await report(gateway, [3])
        await recorded(gateway, [3])
        assert (tmp_path / "state/history.sqlite.damaged").read_bytes() == b"damaged" * 1000


async def test_a_boot_in_1970_ends_with_the_right_times(tmp_path):
    began, clock = datetime.datetime.now(datetime.UTC), tmp_path / "clock"
    async with Gateway(tmp_path, QUICK) as gateway:
        await report(gateway, [1])
        await gateway.stop()
        clock.write_text(f"-{int(began.timestamp()) - 1000}")
        await gateway.boot(*with_fake_time(f"FAKETIME_TIMESTAMP_FILE={clock}", "FAKETIME_NO_CACHE=1"))
        assert (await gateway.json("call", ".app:date")).startswith("1970")
        await report(gateway, [2])
        await is_saved(gateway)
        (tmp_path / "new").write_text("+0")
        (tmp_path / "new").rename(clock)
        await report(gateway, [3])
        times = [datetime.datetime.fromisoformat(row["time"]) for row in await recorded(gateway, [1, 2, 3])]
        assert times == sorted(times) and abs(times[0] - began) < datetime.timedelta(seconds=30)


async def test_a_reload_turns_it_on_and_a_backup_brings_it_back(tmp_path):
    async with Gateway(tmp_path) as gateway:
        assert "keeps no history" in (await gateway.attempt("history"))[2]
        gateway.configure(QUICK)
        await gateway.command("reload")
        await gateway.shows(lambda names: ".history" in names, "ls")
        await report(gateway, [1])
        await recorded(gateway, [1])
        await is_saved(gateway)
        await gateway.command("backup", tmp_path / "backup", "--history", tmp_path / "copy")
        assert (
            "no copy of a history"
            in (await gateway.attempt("backup", tmp_path / "backup", "--history", tmp_path / "backup"))[2]
        )
        await report(gateway, [2])
        await gateway.stop()
        (tmp_path / "copy").rename(tmp_path / "state/history.sqlite")
        await gateway.boot()
        await report(gateway, [3])
        await recorded(gateway, [1, 3])


@pytest.mark.parametrize("export", ["", "plant"])
async def test_a_parent_gets_every_record_once_through_outages_and_restarts(tmp_path, export):
    uplink = uplink_to(tmp_path / "parent", export)
    path = "sites/north/a" if export else "sites/north/plant/a"
    everything = QUICK.replace("plant/**", "**")
    async with Gateway(tmp_path / "parent", everything) as parent, Gateway(tmp_path / "child", QUICK + uplink) as child:
        await parent.shows(lambda mounts: mounts, "call", ".broker:mounts")
        await report(child, range(100))
        await parent.shows(lambda logs: len(logs) == 2, "call", ".history:logs")
        await recorded(parent, range(100), path)
        await parent.kill()
        await report(child, range(100, 3000))
        await recorded(child, range(3000))
        await is_saved(child)
        await child.kill()
        await child.boot()
        await parent.boot()
        await report(child, [3000])

        async def is_copied():
            return values(await parent.json("history", path)) == list(range(3001))

        await until(is_copied)
        await child.stop()
        await recorded(parent, range(3001), path)


async def test_a_child_whose_clock_is_a_little_ahead_has_no_signal_shown_twice(tmp_path):
    uplink = uplink_to(tmp_path / "parent")
    everything = QUICK.replace("plant/**", "**")
    ahead = with_fake_time("FAKETIME=+1")
    async with Gateway(tmp_path / "parent", everything) as parent, Gateway(tmp_path / "child") as child:
        await child.stop()
        child.configure(QUICK + uplink)
        await child.boot(*ahead)
        await parent.shows(lambda mounts: mounts, "call", ".broker:mounts")
        await report(child, range(100))
        await is_saved(child)
        await child.stop()

        # The last value can reach the parent only in the copy, which is then complete.
        child.configure(QUICK)
        await child.boot(*ahead)
        await report(child, [100], "b")
        await is_saved(child)
        await child.stop()
        child.configure(QUICK + uplink)
        await child.boot(*ahead)
        await recorded(parent, [100], "sites/north/plant/b")
        assert values(await parent.json("history", "sites/north/plant/a", "--since", "1970-01-01")) == list(range(100))
