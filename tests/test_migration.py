"""What each earlier qofab stored opens whole, and goes on. See fixtures/README.md."""

import json
import lzma
import runpy
import tarfile
from contextlib import AsyncExitStack, suppress
from pathlib import Path

import msgpack
import pytest
import trio
from nodes import until
from sweeps import long

import qofab
from qofab._kernel import keys as records
from qofab._kernel.journal import Journal
from qofab._kernel.migration import migrate
from qofab._kernel.owner import FORMAT
from qofab._ledger.outcomes import stored_results
from qofab._proofs.result import BlockResults, SignedAnswer
from qofab._system.files import load_coin_share
from qofab.audit import audit
from qofab.bcch import Bcch, Certified, verify_proof
from qofab.errors import HaltedError, PrunedError, StoreError
from qofab.events import Fault, Persist, Start
from qofab.sealing import Opener
from qofab.storage import SqliteStore
from qofab.transports.memory import MemoryNetwork
from qofab.vbc import Vbc, verify_decision

FIXTURES = Path(__file__).parent / "fixtures"
SCENES = sorted(FIXTURES.glob("*/scenes/*.tar.xz"))
CLIENTS = FIXTURES / "2" / "clients"


def name_of(scene):
    return f"{scene.parents[1].name}-{scene.name.split('.')[0]}"


each_scene = pytest.mark.parametrize("scene", SCENES, ids=name_of)


def unpack(archive, folder):
    with tarfile.open(archive) as files:
        for entry in files:
            (folder / entry.name).touch(entry.mode)
            (folder / entry.name).write_bytes(files.extractfile(entry).read())
    return folder


def expected_in(folder):
    return json.loads((folder / "expected.json").read_text())


def node_in(folder, number):
    path = folder / f"node{number}"
    return qofab.load_cluster(f"{path}.toml"), qofab.load_key(f"{path}.key"), f"{path}.db"


def start(machine, store, **times):
    effects = machine.handle(Start(), **times)
    for effect in effects:
        if isinstance(effect, Persist):
            store.write(effect)
    return effects


def summary(block):
    payloads = list(map(bytes.decode, block.payloads))
    return [block.time, block.epoch, block.ends_epoch, block.delivery.digest.hex(), payloads]


def kinds_without_a_sample(folders, tmp_path):
    stored = set()
    for path in [path for folder in folders for path in folder.rglob("*.xz")]:
        (folder := tmp_path / str(len(list(tmp_path.iterdir())))).mkdir()
        if path.name.endswith(".tar.xz"):
            unpack(path, folder)
        else:
            (folder / "store.db").write_bytes(lzma.decompress(path.read_bytes()))
        for file in folder.glob("*.db"):
            with SqliteStore(file) as store:
                stored.update(dict(store.scan(b"s/")), store.history_keys(b"h/", b"h0", 10**6))
                stored.update([records.MARK] if store.get(b"marks") else [])  # They are not listed.

    def is_stored(kind):
        return any(key.startswith(kind) for key in stored) if kind[-1:] == b"/" else kind in stored

    kinds = {name: kind for name, kind in vars(records).items() if isinstance(kind, bytes)}
    assert "OWNER" in kinds
    return [name for name, kind in kinds.items() if not is_stored(kind)]


def test_every_kind_of_record_has_a_sample(tmp_path):
    """A new kind needs a scene in fixtures/generate.py."""
    assert kinds_without_a_sample([FIXTURES], tmp_path) == []


@pytest.mark.long
def test_the_generator_writes_every_kind_that_is_still_in_use(tmp_path, tmp_path_factory):
    runpy.run_path(FIXTURES / "generate.py")["main"](new := tmp_path_factory.mktemp("new"))
    lacking = kinds_without_a_sample([FIXTURES / "1", new], tmp_path)
    assert [name for name in lacking if not name.startswith("OLD_")] == []


@each_scene
def test_each_store_alone_gives_all_that_its_node_had(scene, tmp_path):
    expected = expected_in(unpack(scene, tmp_path))
    for number, had in expected["nodes"].items():
        cluster, key, path = node_in(tmp_path, number)
        with SqliteStore(path, create=False) as store:
            if had["height"]:
                assert audit(cluster, store).finding is None
            assert store.floors().floor == had["floor"]
            replica = qofab.Replica(cluster, key, store, probation=True)
            start(replica, store, unix_time=1000)
            statistics, snapshot = replica.statistics(), replica.snapshot()
            blocks = list(map(summary, replica.blocks(statistics.floor)))
            assert blocks == expected["blocks"][had["floor"] - 1 : had["height"]]
            assert statistics.standing == had["standing"]
            assert [each.node for each in statistics.paused] == had["banned"]
            assert (snapshot and [snapshot.height, snapshot.read().decode()]) == had["snapshot"]


def test_the_formats_of_applications_are_read(tmp_path):
    cluster, key, path = node_in(unpack(FIXTURES / "3/scenes/executed.tar.xz", tmp_path), 0)
    result = qofab.Result.from_bytes((tmp_path / "result").read_bytes())
    assert qofab.verify_result(cluster, b"sealed", result)
    assert (result.data, result.state_hash) == (b"6", b"state")
    results = BlockResults.from_bytes((tmp_path / "results").read_bytes())
    assert results.verify(cluster)
    answer = SignedAnswer.from_bytes((tmp_path / "answer").read_bytes())
    assert (answer.verify(cluster, bytes(32), b"request"), answer.data) == (True, b"answer")
    nonces = qofab.Nonces.from_bytes((tmp_path / "nonces").read_bytes())
    assert [nonces.take(b"alice", nonce) for nonce in (6, 7, 8, 9)] == [False, False, True, False]
    with SqliteStore(path, create=False) as store:
        assert stored_results(Journal(store), 1) == results.results
        outcomes = qofab.Replica(cluster, key, store)._outcomes
        assert (outcomes.signable, outcomes.hashes(1)) == (2, results.signed.outcome)


class FirstProposal(dict):
    """A host's consensus for all nodes. They must use it though, as an empty dict, it is false."""

    def propose(self, round, value, valid, decide):
        decide(self.setdefault(round, value))


async def execute(node, expected, states):
    """The application of the scenes, until it has all the old payloads and a new one."""
    height, state = 0, []
    while True:
        with suppress(PrunedError):
            async for block in node.blocks(height + 1):
                assert expected["blocks"][height : height + 1] in ([], [summary(block)])
                height, state = block.height, state + list(map(bytes.decode, block.payloads))
                if block.ends_epoch and node.cluster.epoch_heights:
                    await node.save_snapshot(height, "\n".join(state).encode())
                if {*expected["payloads"], "new"} <= set(state):
                    return states.append(state)
        snapshot = await node.fetch_snapshot()
        height, state = snapshot.height, snapshot.read().decode().split("\n")


@each_scene
async def test_the_cluster_goes_on_from_where_it_was_stopped(scene, tmp_path):
    await go_on(unpack(scene, tmp_path))


def contents(store):
    history = store.history_keys(b"h/", b"h0", 10**6)
    return dict(store.scan(b"s/")) | {key: store.get(key) for key in history}


@each_scene
def test_a_store_is_migrated_in_one_write_and_then_names_its_format(scene, tmp_path):
    """Every release refuses an owner's record of three fields whose first is above its format."""
    for number in expected_in(unpack(scene, tmp_path))["nodes"]:
        cluster, key, path = node_in(tmp_path, number)
        with SqliteStore(path, create=False) as store:
            before = contents(store)
            effects = qofab.Replica(cluster, key, store).handle(Start(), unix_time=1000)
            assert contents(store) == before
            [first] = [each for each in effects if isinstance(each, Persist)]
            assert effects[0] is first
            store.write(first)
            assert msgpack.unpackb(store.get(records.OWNER))[:2] == [FORMAT, cluster.chain]
            assert store.get(records.KEY) == msgpack.packb(key.public_key)
            migrate(journal := Journal(store), cluster)
            assert [key for key, _ in journal.flush().records] == [records.WRITES]


INTERRUPTED = [
    each for each in SCENES if each.name.startswith(("killed", "handing", "inst", "sav"))
]


@pytest.mark.parametrize("stored", [(0, 2), long((1, 3)), long((0, 1, 2, 3, 4))], ids=str)
@pytest.mark.parametrize("scene", INTERRUPTED, ids=name_of)
async def test_the_cluster_goes_on_after_a_crash_in_the_migration(scene, stored, tmp_path):
    """The nodes in `stored` die just after the migration's write, and the others just before."""
    for number in map(int, expected_in(unpack(scene, tmp_path))["nodes"]):
        cluster, key, path = node_in(tmp_path, number)
        with SqliteStore(path, create=False) as store:
            effects = qofab.Replica(cluster, key, store).handle(Start(), unix_time=1000)
            if number in stored:
                store.write(effects[0])
    await go_on(tmp_path)


def test_a_store_of_a_later_format_is_refused_untouched(tmp_path):
    cluster, key, path = node_in(unpack(SCENES[0], tmp_path), 0)
    with SqliteStore(path) as store:
        store.write(Persist(((records.OWNER, msgpack.packb([FORMAT + 1, cluster.chain, 0])),)))
        for use in lambda: qofab.Replica(cluster, key, store), lambda: audit(cluster, store):
            with pytest.raises(StoreError, match=f"format {FORMAT + 1}, newer .* upgrade qofab"):
                use()


@pytest.mark.parametrize("format", "12")
def test_a_store_that_names_its_node_by_number_refuses_another_key(format, tmp_path):
    unpack(FIXTURES / format / "scenes" / "killed_in_a_round.tar.xz", tmp_path)
    (cluster, _, path), (_, other_key, _) = node_in(tmp_path, 0), node_in(tmp_path, 1)
    with SqliteStore(path) as store, pytest.raises(StoreError, match="to node 0, not to node 1"):
        qofab.Replica(cluster, other_key, store)


async def go_on(tmp_path):
    """Run the cluster until it has ordered a new payload. Then audit it, and check old receipts."""
    expected = expected_in(tmp_path)
    first = qofab.load_cluster(tmp_path / "node0.toml")
    network, nodes, states, faults = MemoryNetwork(first), {}, [], []
    hooks = {"on_fault": faults.append}
    hooks["consensus"] = FirstProposal() if first.consensus == "host" else None
    with trio.fail_after(40):
        async with AsyncExitStack() as stack:
            for number in map(int, expected["nodes"]):
                cluster, key, path = node_in(tmp_path, number)
                store = stack.enter_context(SqliteStore(path, create=False))
                transport = network.transport(key, cluster)
                opening = qofab.open_node(cluster, key, transport, store, **hooks)
                nodes[number] = await stack.enter_async_context(opening)
            members = [nodes.pop(number) for number in expected["members"]]
            async with trio.open_nursery() as nursery:
                for node in members:
                    nursery.start_soon(execute, node, expected, states)
                for leaver in nodes.values():
                    await leaver.wait_retired()
                while members[-1].statistics().standing != "member":
                    await trio.sleep(0.01)
                await members[-1].submit(b"new")
            assert qofab.verify_receipt(first, b"new", await members[-1].receipt(b"new"))
            for text, data in expected.get("receipts", {}).items():
                old = qofab.Receipt.from_bytes(bytes.fromhex(data))
                assert qofab.verify_receipt(first, text.encode(), old)
                if members[0].statistics().floor == 1:
                    new = await members[0].receipt(text.encode())
                    assert (new.height, new.index, new.time) == (old.height, old.index, old.time)
            assert {node.cluster.generation for node in members} == {expected["generation"]}
            assert {node.statistics().diverged_at for node in members} == {None}
    assert states == [states[0]] * len(members)
    assert len(set(states[0])) == len(states[0])
    assert faults == []
    for number in expected["nodes"]:
        cluster, _, path = node_in(tmp_path, number)
        with SqliteStore(path, read_only=True) as store:
            assert audit(cluster, store).finding is None


def test_the_stores_of_single_machines_open(tmp_path):
    unpack(FIXTURES / "2" / "machines.tar.xz", tmp_path)
    cluster = qofab.load_cluster(tmp_path / "cluster.toml")
    key = qofab.load_key(tmp_path / "node.key")
    with SqliteStore(tmp_path / "bcch.db") as store:
        channel = Bcch(cluster, key, store)
        [batch] = [each for each in start(channel, store) if isinstance(each, Certified)]
        assert list(map(channel.body, batch.ids)) == [b"held"]
        assert verify_proof(cluster, channel.proof(0, 0)).label == 0
    with SqliteStore(tmp_path / "vbc.db") as store:
        start(consensus := Vbc(cluster, key, store=store, valid=lambda round, value: True), store)
        assert consensus.decided(1).value == b"decided"
        assert verify_decision(cluster, consensus.decided(1))
    with SqliteStore(tmp_path / "opener.db") as store:
        start(opener := Opener(cluster, key, store), store)
        assert opener.block(1).payloads == (b"opened",)


async def test_a_halted_store_stays_halted(tmp_path, autojump_clock):
    unpack(FIXTURES / "2" / "halted.tar.xz", tmp_path)
    cluster = qofab.load_cluster(tmp_path / "cluster.toml")
    key = qofab.load_key(tmp_path / "node.key")
    with SqliteStore(tmp_path / "node.db") as store, pytest.raises(HaltedError):
        async with qofab.open_node(cluster, key, MemoryNetwork(cluster).transport(key), store):
            await trio.sleep(60)


def clusters():
    return [qofab.load_cluster(CLIENTS / name) for name in ("first.toml", "successor.toml")]


def test_the_files_of_a_change_keep_their_meaning():
    expected, (first, successor) = expected_in(CLIENTS), clusters()
    assert [first.digest.hex(), successor.digest.hex()] == expected["digests"]
    assert [first.identity.hex(), successor.identity.hex()] == expected["identities"]
    assert (first.timestamps, first.epoch_heights, first.remember_epochs) == (True, 1000, 2)
    assert (successor.generation, successor.validate_version) == (1, 1)
    assert load_coin_share(CLIENTS / "node0.coin").hex() == expected["coin share"]
    closing = qofab.Closing.from_bytes(bytes.fromhex(expected["closing"]))
    assert closing.verify(first)
    assert (closing.epoch, closing.successor) == (0, successor)


@pytest.mark.parametrize(("when", "file"), [("before", 0), ("after", 0), ("after", 1)])
def test_the_proofs_of_a_block_verify_from_before_and_after_a_change(when, file):
    expected, cluster = expected_in(CLIENTS), clusters()[file]
    sent = {name: bytes.fromhex(each) for name, each in expected["payloads"].items()}
    proofs = {name: bytes.fromhex(each) for name, each in expected["proofs"][when].items()}
    assert qofab.verify_receipt(cluster, b"plain", proofs["plain"])
    assert qofab.verify_receipt(cluster, b"sealed", proofs["sealed"])
    assert qofab.verify_receipt(cluster, sent["sealed"], proofs["sealed"])
    assert qofab.verify_void(cluster, sent["void"], proofs["void"])
    assert qofab.read_label(clusters()[0], sent["sealed"])[1] == b"label"
    receipt = qofab.Receipt.from_bytes(proofs["sealed"])
    assert (receipt.height, receipt.index, receipt.time) == (1, 1, expected["time"])
    block = qofab.ProvenBlock.from_bytes(proofs["block"]).verify(cluster)
    assert (block.payloads, block.time) == ((b"plain", b"sealed"), expected["time"])
    receipts = qofab.BlockReceipts.from_bytes(proofs["receipts"])
    assert receipts.verify(cluster)
    assert bytes(receipts.find(sent["sealed"])) == bytes(receipt) == proofs["sealed"]


def test_evidence_still_convicts():
    evidence = tuple(map(bytes.fromhex, expected_in(CLIENTS)["evidence"]))
    cluster = qofab.load_cluster(CLIENTS / "accused.toml")
    assert qofab.verify_evidence(cluster, Fault(3, "equivocation", evidence))


async def test_a_first_release_store_that_slept_through_a_change_starts_on_the_new_file(tmp_path):
    """It knows its node only by a number in a cluster that it has to learn from its peers."""
    expected = expected_in(unpack(FIXTURES / "1" / "scenes" / "killed_in_a_round.tar.xz", tmp_path))
    first, key, path = node_in(tmp_path, 3)
    successor, network = first.successor(members=first.members[::-1]), MemoryNetwork(first)
    with trio.fail_after(40):
        async with AsyncExitStack() as stack:
            for _, peer_key, peer_path in (node_in(tmp_path, number) for number in range(3)):
                store = stack.enter_context(SqliteStore(peer_path))
                opening = qofab.open_node(first, peer_key, network.transport(peer_key), store)
                peer = await stack.enter_async_context(opening)
                await peer.approve(successor)
            await until(lambda: peer.cluster.generation == 1)
            store, link = stack.enter_context(SqliteStore(path)), network.transport(key, successor)
            node = await stack.enter_async_context(qofab.open_node(successor, key, link, store))
            await node.submit(b"new")
            assert (await node.receipt(b"new")).height > len(expected["blocks"])
    with SqliteStore(path) as store:
        assert audit(successor, store).finding is None
        with pytest.raises(StoreError, match="to node 0, not to node 1"):
            qofab.Replica(successor, node_in(tmp_path, 2)[1], store)
