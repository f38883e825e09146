"""With no option given, a node neither forks, loses nor leaks."""

import asyncio
import logging
import resource
import signal
import tempfile

import pytest
import trio
from nodes import Nodes, first

import qofab
import qofab.aio
from qofab import Limits
from qofab.cli import main
from qofab.errors import HaltedError, RefusedError, UsageError
from qofab.storage import MemoryStore, SqliteStore
from qofab.transports.tcp import TcpTransport


async def test_a_node_on_a_real_network_needs_a_store():
    cluster, [key] = qofab.generate_cluster(1, addresses=["127.0.0.1:7400"])
    with pytest.raises(UsageError, match=r"needs a store.*MemoryStore\(\)"):
        async with qofab.open_node(cluster, key, TcpTransport(cluster, key)):
            pass


async def test_submit_does_not_return_on_a_store_that_the_node_will_halt_on(autojump_clock):
    nodes, returned = Nodes(), []
    async with nodes.running([1, 2, 3]) as others:
        async with nodes.open(0) as node:
            await node.submit(b"a")
            await first(others[0], 1)
        await trio.sleep(5)
        with pytest.raises(HaltedError):
            async with nodes.open(0, store=MemoryStore()) as node:
                returned.append(await node.submit(b"never delivered"))
                await trio.sleep(60)
    assert returned == []


async def test_submit_waits_for_the_peers_and_a_refusal_does_not(autojump_clock):
    nodes = Nodes()
    async with nodes.open(0, validate=bytes.isdigit) as node, trio.open_nursery() as nursery:
        with pytest.raises(RefusedError):
            await node.submit(b"no digits")
        nursery.start_soon(node.submit, b"1")
        await trio.sleep(30)
        assert nursery.child_tasks
        async with nodes.running([1, 2]):
            assert await first(node, 1) == [b"1"]
            await trio.sleep(1)
            assert not nursery.child_tasks


def plainly(text):
    raise ValueError(text)


def as_a_cause(text):
    raise KeyError("bad order") from ValueError(text)


def in_a_note(text):
    error = ValueError("bad order")
    error.add_note(text)
    raise error


def in_a_group(text):
    raise ExceptionGroup("bad orders", [ValueError(text)])


@pytest.mark.parametrize("fail", [plainly, as_a_cause, in_a_note, in_a_group])
@pytest.mark.parametrize(("check", "receiver"), [("validate", 0), ("admit", 0), ("validate", 1)])
async def test_a_payload_in_an_error_cannot_write_to_the_log(
    autojump_clock, caplog, fail, check, receiver
):
    nodes, hostile = Nodes(), b"x\nERROR forged \x1b[2J" + b"y" * 500_000
    async with (
        nodes.open(0, **{check: lambda payload: fail(payload.decode())}) as node,
        nodes.running([1, 2]) as others,
    ):
        if receiver:
            await others[0].submit(hostile)
            await trio.sleep(5)
        else:
            with pytest.raises(RefusedError):
                await node.submit(hostile)
    text = "\n".join(map(logging.Formatter().format, caplog.records))
    assert f"in {fail.__name__}" in text
    assert r"x\nERROR forged \x1b[2J" in text
    assert "\nERROR" not in text
    assert "\x1b" not in text
    assert len(text) < 4000


def test_the_default_share_suits_the_rule(tmp_path):
    def share(cluster):
        return cluster.limits.pending_payloads

    stream, paper = (qofab.generate_cluster(4, rule=rule)[0] for rule in ("stream", "paper"))
    assert (share(stream), share(paper)) == (10_000, 200)
    assert share(qofab.Cluster(paper.members, rule="paper", limits=Limits(max_payload=9))) == 200
    assert share(stream.successor(rule="paper")) == 200
    assert share(paper.successor(rule="stream")) == 10_000
    chosen = qofab.Cluster(paper.members, rule="paper", limits=Limits(pending_payloads=10_000))
    qofab.save_cluster(chosen, tmp_path / "chosen.toml")
    assert share(qofab.load_cluster(tmp_path / "chosen.toml").successor(kappa=1)) == 10_000
    assert main(["init", str(tmp_path), "--nodes", "4", "--rule", "paper"]) == 0
    assert share(qofab.load_cluster(tmp_path / "cluster.toml")) == 200
    qofab.save_cluster(stream, tmp_path / "stream.toml")
    files = str(tmp_path / "stream.toml"), str(tmp_path / "next.toml")
    assert main(["successor", *files, "--rule", "paper", "--max-payload", "9"]) == 0
    assert share(qofab.load_cluster(files[1])) == 200


async def test_a_snapshot_that_does_not_fit_names_the_temporary_folder():
    async with Nodes(1, epoch_heights=2).open(0) as node:
        await node.submit(b"a")
        await anext(node.blocks(2))
        await node.save_snapshot(2, state := bytes(9 * 2**20))
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (8 * 2**20, limits[1]))
        try:
            with pytest.raises(qofab.QofabError, match=f"folder {tempfile.gettempdir()}: .*TMPDIR"):
                await node.fetch_snapshot()
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
            signal.signal(signal.SIGXFSZ, handler)
        assert (await node.fetch_snapshot()).read() == state


def test_an_operator_can_approve_on_a_node_inside_a_host_program(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    nodes = Nodes(1)
    cluster, [key], successor = nodes.cluster, nodes.keys, nodes.cluster.successor(timestamps=True)
    qofab.save_cluster(cluster, "cluster.toml")
    qofab.save_cluster(successor, "next.toml")
    qofab.save_key(key, "node.key")

    async def command(*words):
        return await asyncio.to_thread(main, words)

    async def host():
        with SqliteStore("node.db") as store:
            async with qofab.aio.open_node(
                cluster, key, nodes.network.transport(key), store
            ) as node:
                assert await command("approve", "cluster.toml", "node.key", "next.toml") == 0
                assert (await anext(node.blocks())).ends_epoch
                assert await command("approvals", "cluster.toml", "node.key") == 0

    asyncio.run(host())
    assert f"In force: {successor.fingerprint}, generation 1\nThis node: member" in (
        capsys.readouterr().out
    )
    assert not (tmp_path / "node.db-control").exists()
