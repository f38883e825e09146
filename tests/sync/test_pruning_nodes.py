"""Epochs that end by themselves, the window, snapshots and pruning, in virtual time."""

import gc
import io
import logging
import math

import attrs
import pytest
import trio
from nodes import until
from pruning_nodes import open_chain

import qofab
from qofab.errors import ConfigError, PrunedError, UsageError
from qofab.transports.memory import MemoryNetwork

MIB = 2**20


def delivered(app):
    return [payload for block in app.blocks for payload in block.payloads]


@pytest.mark.parametrize("consensus", ["pbft", "async"])
async def test_epochs_end_by_themselves_and_leave_the_cluster_as_it_is(autojump_clock, consensus):
    async with open_chain(consensus=consensus) as chain:
        sent = await chain.grow(5)
        await chain.agree()
        await trio.sleep(30)
        for app in chain.apps.values():
            assert [block.epoch for block in app.blocks] == [0, 0, 0, 1, 1, 1, 2]
            assert [block.height for block in app.blocks if block.ends_epoch] == [3, 6]
            assert (delivered(app), app.node.cluster) == (sent, chain.cluster)


@pytest.mark.parametrize(("remember", "again"), [(None, []), (2, [0]), (1, [0, 2])])
async def test_pruned_and_full_nodes_judge_duplicates_by_the_window(
    autojump_clock, remember, again
):
    async with open_chain(start=False, remember_epochs=remember) as chain:
        await chain.start(0, 1, prunes=False)
        await chain.start(2, 3)
        sent = await chain.grow(6)
        await until(lambda: chain.floor(2) == chain.floor(3) == 9)
        for app in chain.apps.values():
            await app.node.submit(sent[0], sent[2], sent[4])
        await chain.agree()
        assert chain.floor(0) == 1
        for app in chain.apps.values():
            assert delivered(app)[6:] == [sent[at] for at in again]


async def test_a_larger_window_does_not_bring_back_what_was_forgotten(autojump_clock):
    async with open_chain(start=False, remember_epochs=1) as chain:
        await chain.start(0, 1, prunes=False)
        await chain.start(2, 3)
        sent = await chain.grow(6)
        await chain.change(remember_epochs=None)
        await chain.send(sent[0])
        await chain.agree()


async def test_all_that_asks_below_the_floor_is_told_the_floor(autojump_clock):
    async with open_chain(timestamps=True) as chain:
        sent = await chain.grow(5)
        await until(lambda: chain.floor(0) == 6)
        node = chain.apps[0].node
        for ask in (
            lambda: anext(node.blocks()),
            lambda: anext(node.blocks(5)),
            lambda: node.receipt(sent[0]),
            lambda: node.block_receipts(2),
            lambda: node.proven_block(5),
        ):
            with pytest.raises(PrunedError, match="starts at height 6") as caught:
                await ask()
            assert caught.value.floor == 6
        for height in (6, 7):
            assert (await node.proven_block(height)).verify(chain.cluster).height == height
        assert qofab.verify_receipt(chain.cluster, sent[4], await node.receipt(sent[4]))


async def test_a_node_that_has_pruned_ignores_a_peer_that_proves_old_blocks(autojump_clock):
    async with open_chain(start=False) as chain:
        await chain.start(0, 1, prunes=False)
        await chain.start(2, 3)
        sent = await chain.grow(5)
        await until(lambda: chain.floor(2) == chain.floor(3) == 6)
        receipt = await chain.apps[0].node.receipt(sent[0])
        assert qofab.verify_receipt(chain.cluster, sent[0], receipt)


async def test_the_floor_passes_neither_the_hosts_height_nor_the_last_snapshot_of_a_quorum(
    autojump_clock,
):
    async with open_chain(start=False) as chain:
        await chain.start(*range(4), prunes=False)
        await chain.grow(4)
        await chain.agree()
        node = chain.apps[0].node
        await node.prune(5)
        await trio.sleep(10)
        assert chain.floor(0) == 4
        chain.apps[2].quirk, chain.apps[3].quirk = b"2", b"3"
        await chain.grow(4)
        await node.prune(100)
        await trio.sleep(100)
        assert chain.floor(0) == 7


@pytest.mark.parametrize("timestamps", [False, True])
async def test_a_store_that_is_pruned_keeps_only_closings_and_the_window(
    autojump_clock, timestamps
):
    async with open_chain(remember_epochs=1, timestamps=timestamps, size=9) as chain:
        kinds = []
        for _ in range(2):
            await chain.grow(6)
            await chain.agree()
            keys = chain.stores[0].history_keys(b"h/", b"h0", 1000)
            kinds.append([key.split(b"/")[1] for key in keys if b"closing" not in key])
        assert kinds[0] == kinds[1]
        assert not {b"batch", b"batches", b"decision"} & set(kinds[1])


async def test_a_node_with_no_history_restarts_straight_after_a_snapshot(autojump_clock):
    async with open_chain(timestamps=True, remember_epochs=0) as chain:
        await chain.grow(4)
        await chain.agree()
        for number in range(4):
            await chain.apps[number].node.prune(7)
            await until(lambda number=number: chain.floor(number) == 7)
            assert list(chain.stores[number].deliveries(7)) == []
        for number in range(4):
            await chain.stop(number)
        await chain.start(*range(4))
        await until(lambda: all(app.restored == [6] for app in chain.apps.values()))
        await chain.grow(1)
        await chain.agree()
        assert (await chain.apps[1].node.proven_block(7)).verify(chain.cluster).height == 7


async def test_a_node_whose_snapshot_differs_says_so_and_prunes_nothing(autojump_clock, caplog):
    async with open_chain() as chain:
        chain.apps[2].quirk = b"the local time"
        await chain.grow(2)
        await trio.sleep(10)
        found = [app.node.statistics().diverged_at for app in chain.apps.values()]
        assert found == [None, None, 3, None]
        assert [chain.floor(number) for number in range(4)] == [3, 3, 1, 3]
        errors = [each.getMessage() for each in caplog.records if each.levelno >= logging.ERROR]
        assert errors
        assert all("not deterministic" in line and "height 3" in line for line in errors)
        chain.apps[2].quirk = b""
        await chain.grow(2)
        await until(lambda: chain.floor(2) == 6)
        assert chain.apps[2].node.statistics().diverged_at is None


class Trickle(io.RawIOBase):
    def __init__(self, data):
        self._file = io.BytesIO(data)

    def read(self, size):
        return self._file.read(min(size, 300_001))


@pytest.mark.parametrize("size", [0, MIB, 9 * MIB + 1])
async def test_a_snapshot_comes_back_whole_from_a_file_that_gives_short_reads(size):
    cluster, [key] = qofab.generate_cluster(1, epoch_heights=2)
    data = (bytes(range(251)) * (size // 251 + 1))[:size]
    link = MemoryNetwork(cluster).transport(key)
    async with qofab.open_node(cluster, key, link) as node:
        await node.submit(b"one")
        await node.save_snapshot((await anext(node.blocks(2))).height, Trickle(data))
        snapshot = await node.fetch_snapshot()
    assert (snapshot.height, snapshot.size) == (2, size)
    assert snapshot.read(7) + snapshot.read(MIB) + snapshot.read() == data
    assert snapshot.read() == b""


async def test_misuse_is_refused_and_the_node_goes_on():
    async with open_chain(1) as chain:
        await chain.grow(3)
        node = chain.apps[0].node
        for height, data, cause in (
            (4, b"", "ends an epoch"),
            (99, b"", "ends an epoch"),
            (0, b"", "whole numbers"),
            (3, "text", "bytes or a binary file"),
            (3, io.StringIO("text"), "must give bytes"),
        ):
            with pytest.raises(UsageError, match=cause):
                await node.save_snapshot(height, data)
        for height in (1.0, "3", 2**64):
            with pytest.raises(UsageError, match="height"):
                await node.prune(height)
        await node.prune(-9)  # What `height - kept` is in a young chain.
        await chain.grow(1)


@pytest.mark.parametrize("name", ["epoch_heights", "remember_epochs"])
def test_the_parameters_are_checked_and_kept_in_files(name, tmp_path):
    plain, _ = qofab.generate_cluster(1, seed=0)
    for wrong in (-1, 2**32, 1.5, True, "2"):
        with pytest.raises(ConfigError, match=name):
            attrs.evolve(plain, **{name: wrong})
    cluster = attrs.evolve(plain, **{name: int(name == "epoch_heights")})
    qofab.save_cluster(cluster, tmp_path / "cluster.toml")
    assert qofab.load_cluster(tmp_path / "cluster.toml") == cluster
    assert qofab.Cluster.from_bytes(bytes(cluster)) == cluster
    assert cluster.identity != plain.identity


async def test_a_snapshot_that_is_not_read_to_its_end_closes_its_file(
    autojump_clock, monkeypatch, recwarn
):
    async with open_chain(1, size=99) as chain:
        await chain.grow(2)
        await until(lambda: chain.floor(0) > 1)
        monkeypatch.setattr("qofab._driver.snapshots._IN_MEMORY", 0)
        autojump_clock.autojump_threshold = math.inf  # A thread writes the file.
        for size in (0, 1):
            assert len((await chain.apps[0].node.fetch_snapshot()).read(size)) == size
    gc.collect()
    assert [each.message for each in recwarn if each.category is ResourceWarning] == []


async def test_an_application_that_is_some_epochs_behind_its_node_prunes_too(autojump_clock):
    async with open_chain(start=False, epoch_heights=2) as chain:
        await chain.start(0, 1, 2)
        key, states = chain.keys[3], []
        async with qofab.open_node(chain.cluster, key, chain.network.transport(key)) as late:
            for _ in range(3):
                await chain.grow(1)
                await trio.sleep(3)
                states.append(chain.apps[0].snapshot())
            assert (chain.floor(0), late.statistics().height) == (6, 6)
            await late.save_snapshot(2, states[0])
            await late.prune(2)
            await trio.sleep(5)
            assert late.statistics().floor == 2
