"""Newcomers and laggards whose peers have pruned, in virtual time."""

import tracemalloc
from collections import Counter
from hashlib import file_digest, sha256

import attrs
import pytest
import trio
from nodes import until
from pruning_nodes import Tap, open_chain

import qofab
from qofab._base.codec import encode
from qofab._base.ids import ids_of
from qofab._kernel.wire import HEADER_SIZE, from_frame
from qofab.errors import StoreError
from qofab.storage import MemoryStore, SqliteStore
from qofab.transports.memory import MemoryNetwork

MIB = 2**20
POSITION, OFFER, WANT_PIECE, PIECE, OUTLINES = 16, 82, 83, 84, 59


def kind(frame):
    return frame[HEADER_SIZE - 1]


async def strand(chain, payloads=4):
    await chain.stop(3)
    sent = await chain.grow(payloads)
    await until(lambda: all(chain.floor(n) == chain.apps[0].height for n in range(3)))
    return sent


async def takes_part(chain):
    """With another node down, nothing is ordered without node 3."""
    await chain.agree()
    await chain.stop(2)
    await chain.grow(3)
    await chain.agree()


@pytest.mark.parametrize("remember", [None, 0, 1])
async def test_a_laggard_joins_from_a_snapshot_and_knows_the_windows_ids(autojump_clock, remember):
    async with open_chain(remember_epochs=remember, timestamps=True, size=99) as chain:
        [first] = await chain.grow(1)
        await chain.agree()
        sent = [first, *await strand(chain, 5)]
        await chain.start(3)
        await chain.agree()
        app = chain.apps[3]
        assert (app.restored, chain.floor(3)) == ([9], 10)
        known = await app.node.heights(ids_of(sent))
        assert len(known) == {None: 6, 0: 0, 1: 2}[remember]
        await takes_part(chain)


async def test_a_newcomer_joins_after_changes_and_serves_the_next_newcomer(autojump_clock):
    async with open_chain(remember_epochs=2) as chain:
        first = chain.cluster
        await chain.grow(3)
        await chain.change()
        await chain.grow(4)
        for number in (3, 2):
            await chain.replace(number)
            await trio.sleep(10)
            await chain.start(number)
            await chain.agree()
            assert len(chain.apps[number].restored) == 1
            chain.alter = dict.fromkeys((0, 1), lambda f: None if kind(f) == OUTLINES else f)
        await chain.stop(1)
        [payload] = await chain.grow(1)
        assert qofab.verify_receipt(first, payload, await chain.apps[2].node.receipt(payload))


async def test_what_a_newcomer_is_sent_does_not_grow_with_the_chains_age(autojump_clock):
    sizes = []
    async with open_chain(remember_epochs=1) as chain:
        for payloads in (4, 24):
            await chain.grow(payloads)
            await chain.replace(3)
            await trio.sleep(10)
            sizes.append(Counter())

            def count(frame):
                sizes[-1][kind(frame)] += len(frame)
                return frame

            chain.alter = dict.fromkeys(range(3), count)
            await chain.start(3)
            await chain.agree()
            chain.alter = {}
    young, old = (each.total() - each[OFFER] for each in sizes)
    assert old <= 1.2 * young


async def test_one_peer_that_keeps_everything_spares_a_laggard_the_snapshot(autojump_clock):
    async with open_chain(start=False) as chain:
        await chain.start(0, prunes=False)
        await chain.start(1, 2)
        await chain.grow(6)
        await until(lambda: chain.floor(1) == chain.floor(2) == 9)
        await chain.start(3, prunes=False)
        await chain.agree()
        assert (chain.apps[3].restored, chain.floor(3)) == ([], 1)


def flip(frame):
    return frame[:-40] + bytes([frame[-40] ^ 1]) + frame[-39:]


@pytest.mark.parametrize("liar", [0, 1])
@pytest.mark.parametrize("lie", [flip, lambda frame: None], ids=["false", "silent"])
async def test_a_peer_that_lies_or_stalls_costs_a_joiner_little(autojump_clock, liar, lie):
    async with open_chain(size=3 * MIB) as chain:
        await strand(chain, 2)
        chain.alter[liar] = lambda f: lie(f) if kind(f) in (OFFER, PIECE, OUTLINES) else f
        await chain.start(3)
        with trio.fail_after(5):
            await until(lambda: chain.apps[3].restored)


@pytest.mark.parametrize("lied_about", [OFFER, PIECE, OUTLINES])
async def test_no_false_snapshot_is_taken_even_if_no_true_one_comes(autojump_clock, lied_about):
    async with open_chain(size=99) as chain:
        await strand(chain, 2)
        chain.alter = dict.fromkeys(range(3), lambda f: flip(f) if kind(f) == lied_about else f)
        await chain.start(3)
        await trio.sleep(4)
        assert (chain.apps[3].restored, chain.floor(3)) == ([], 1)
        chain.faults.clear()
        chain.alter = {}
        await takes_part(chain)


async def test_a_laggard_finishes_though_the_senders_go_on_and_want_to_prune(
    autojump_clock, caplog
):
    async with open_chain(size=MIB, remember_epochs=1) as chain:
        await strand(chain, 2)
        chain.alter[3] = lambda frame: None if kind(frame) == WANT_PIECE else frame
        await chain.start(3)
        await trio.sleep(1)
        await chain.grow(12)
        await trio.sleep(4)
        assert chain.apps[3].node.statistics().fetching == 0.6  # Three outlines, and no piece.
        assert [chain.floor(number) for number in range(3)] == [4, 4, 4]
        chain.alter = {}
        await chain.agree()
        assert chain.apps[3].restored == [3]
        await until(lambda: all(chain.floor(number) == 21 for number in range(4)))
    assert "is stranded" in caplog.text
    assert "is fetching a snapshot: 60%" in caplog.text


async def test_a_peer_that_stays_behind_holds_pruning_back_only_for_a_while(autojump_clock):
    async with open_chain() as chain:
        await strand(chain, 2)
        chain.alter[3] = lambda frame: frame if kind(frame) == POSITION else None
        await chain.start(3)
        await chain.grow(2)
        await trio.sleep(50)
        assert chain.floor(0) == 4
        await trio.sleep(20)
        assert chain.floor(0) == 6
        chain.alter = {}
        await takes_part(chain)


def cut_the_power(store, writes):
    allowed = iter(range(writes))

    def write(effect):
        if next(allowed, None) is None:
            raise StoreError("the power is off")
        MemoryStore.write(store, effect)

    store.write = write


async def test_a_joiner_may_crash_before_any_write_and_keeps_what_it_had_accepted(
    autojump_clock, monkeypatch
):
    monkeypatch.setattr("qofab._sync.download._IDS_A_STEP", 1)
    async with open_chain(size=MIB) as chain:
        chain.alter[3] = lambda frame: None
        await chain.apps[3].node.submit(b"accepted")
        await strand(chain)
        chain.alter, store, crashes = {}, chain.stores[3], 0
        while store.floors().floor < 7:
            crashes += 1
            cut_the_power(store, crashes if store.floors().floor == 1 else 2)
            with pytest.raises(StoreError, match="power"):
                await chain.run_alone(3)
        assert crashes >= 5
        del store.write
        await chain.start(3)
        await until(lambda: b"accepted" in chain.apps[0].blocks[-1].payloads)
        await takes_part(chain)


async def test_a_laggard_does_not_submit_again_what_an_epoch_before_the_window_delivered(
    autojump_clock,
):
    async with open_chain(start=False, remember_epochs=1) as chain:
        await chain.start(*range(4), prunes=False)
        await chain.grow(1)
        chain.alter[3] = lambda frame: None
        await chain.apps[3].node.submit(b"once")
        await chain.stop(3)
        await chain.send(b"once")
        await chain.grow(6)
        chain.alter = {}
        await chain.start(3)
        await takes_part(chain)
        assert sum(block.payloads.count(b"once") for block in chain.apps[0].blocks) == 1


async def test_an_offer_that_comes_while_a_joiner_skips_does_no_harm(autojump_clock, monkeypatch):
    monkeypatch.setattr("qofab._sync.snapshots._STEP_PAUSE", 0.5)
    async with open_chain() as chain:
        await strand(chain, 6)
        offers = []

        def hold_offers(frame):
            return offers.append(frame) if kind(frame) == OFFER else frame

        chain.alter[2] = hold_offers
        await chain.start(3)
        await until(lambda: chain.apps[3].node.statistics().fetching == 1)
        await chain.stop(2)
        stale = attrs.evolve(offer := from_frame(chain.cluster, offers[0]).manifest, height=1)
        frame = offers[0].replace(encode(offer), encode(stale))
        chain.alter[2] = lambda other: frame
        await chain.start(2)
        await until(lambda: chain.apps[3].restored)


async def test_a_joiner_does_not_list_again_what_the_skipped_heights_delivered(autojump_clock):
    async with open_chain() as chain:
        await chain.grow(1)
        await chain.agree()
        chain.alter[3] = lambda frame: None
        await chain.apps[3].node.submit(b"once")
        await chain.stop(3)
        await chain.grow(2)
        await chain.send(b"once")
        await until(lambda: all(chain.floor(number) == 6 for number in range(3)))
        chain.alter = {}
        await chain.start(3)
        await chain.agree()
        assert (chain.apps[3].restored, chain.apps[3].node.statistics().pending) == ([6], 0)


async def test_a_large_snapshot_is_saved_and_fetched_in_flat_memory_with_progress(tmp_path):
    first, [old_key] = qofab.generate_cluster(1, epoch_heights=2)
    key, network, shown = qofab.generate_key(), MemoryNetwork(first), set()
    cluster = first.successor(members=[*first.members, qofab.make_member(key)])
    with (tmp_path / "state").open("wb") as file:
        file.truncate(48 * MIB)

    def watch(frame):
        shown.add(newcomer.statistics().fetching if kind(frame) == WANT_PIECE else 0)
        return frame

    link = Tap(network.transport(key, cluster=cluster), watch)
    with SqliteStore(tmp_path / "old") as old_store, SqliteStore(tmp_path / "new") as store:
        async with qofab.open_node(first, old_key, network.transport(old_key), old_store) as old:
            await old.submit(b"one")
            await anext(old.blocks(2))
            tracemalloc.start()
            try:
                with (tmp_path / "state").open("rb") as file:
                    await old.save_snapshot(2, file)
                await old.approve(cluster)
                async with qofab.open_node(cluster, key, link, store) as newcomer:
                    snapshot, digest = await newcomer.fetch_snapshot(), sha256()
                while part := snapshot.read(MIB):
                    digest.update(part)
                peak = tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()
    with (tmp_path / "state").open("rb") as file:
        assert digest.digest() == file_digest(file, "sha256").digest()
    assert peak < 24 * MIB, peak / MIB
    assert len(shown) > 20  # Several pieces are asked for at once.
