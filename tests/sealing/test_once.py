"""A payload is in the blocks once, and a signer counts once, on every node."""

from contextlib import ExitStack, nullcontext
from hashlib import sha256

import attrs
import pytest
import trio
from in_memory import open_nodes
from nodes import until
from pruning_nodes import open_chain

import qofab
from qofab.audit import audit
from qofab.client import open_client
from qofab.errors import ConfigError, PrunedError, RefusedError
from qofab.events import Refused
from qofab.gateway import serve_gateway
from qofab.sealing import _envelope as sealed
from qofab.sealing import _once as once
from qofab.storage import MemoryStore, SqliteStore
from qofab.testing import Adversary, SimulationError, Simulator
from qofab.testing.adversaries import PayloadReplayer, VoucherThief
from qofab.testing.adversaries._openers import _Lister
from qofab.testing.clients import steady_client
from qofab.transports.memory import MemoryNetwork


class Lister(_Lister):
    """A faulty member that gets anything ordered."""

    def submit(self, payloads):
        self._list(*payloads)


def order(run, *payloads, to=None):
    """The entries that the payloads give, which are ordered together."""
    run.submit(*payloads, to=to)
    run.settle()
    run.run(1)
    entries = {entry.id: entry for block in run.blocks() for entry in block.entries}
    return [entries[sha256(payload).digest()] for payload in payloads]


def outcomes(run, *payloads, to=None):
    return [entry.outcome for entry in order(run, *payloads, to=to)]


def under_the_signer_of(run, envelope, payload):
    """What anyone can make once the envelope has opened."""
    [opened] = [
        block.verdicts[block.delivery.payloads.index(envelope)]
        for block in run.blocks()
        if envelope in block.delivery.payloads
    ]
    committee = sealed.committee_of(run.operators.cluster)
    return sealed.seal_with(committee, opened.seed, payload, opened.label)


def assert_audited(run, *nodes):
    for node in nodes:
        assert audit(run.cluster, run.store(node)).finding is None


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("forms", ["ss", "sp", "ps", "sps", "pss"])
def test_a_payload_is_in_the_blocks_once_however_it_is_wrapped(forms, together):
    run = Simulator(4)
    copies = [run.seal(b"pay") if form == "s" else b"pay" for form in forms]
    found = outcomes(run, *copies) if together else [outcomes(run, each)[0] for each in copies]
    assert found == ["opened" if forms[0] == "s" else "plain"] + ["repeat"] * (len(forms) - 1)
    assert run.receipt(copies[-1]).id == sha256(copies[0]).digest()
    run.restart(0)
    assert run.opened(0) == [b"pay"]
    assert_audited(run, 0)


class RenamingStore(MemoryStore):
    def write(self, effect):
        super().write(attrs.evolve(effect, records=[(k + b"!", v) for k, v in effect.records]))

    def get(self, key):
        return super().get(key + b"!")


@pytest.mark.parametrize("kind", [MemoryStore, SqliteStore, RenamingStore])
async def test_each_store_finds_the_few_repeats_in_a_large_block(kind, tmp_path):
    cluster, [key] = qofab.generate_cluster(1)
    payloads = [b"pay %d" % number for number in range(1100)]
    repeats = [0, 511, 512, 1099]
    with SqliteStore(tmp_path / "node.db") if kind is SqliteStore else nullcontext(kind()) as store:
        transport = MemoryNetwork(cluster).transport(key)
        async with qofab.open_node(cluster, key, transport, store) as node:
            blocks = node.blocks()
            await node.submit(*[qofab.seal(cluster, payloads[at]) for at in repeats])
            await anext(blocks)
            await node.submit(*payloads)
            assert sorted((await anext(blocks)).repeats) == repeats


def test_the_first_copy_is_the_one_that_was_ordered_first_though_it_opens_late():
    run = Simulator(4)
    run.network.scheduler = lambda packet: 2 if packet.kind == "Shares" else packet.delay
    envelope = run.seal(b"pay")
    run.submit(envelope)
    run.run(0.5)
    assert outcomes(run, b"pay", envelope) == ["repeat", "opened"]


def test_entries_give_all_that_is_needed_to_charge():
    run = Simulator(4, adversaries={3: Lister()})
    good, again = run.seal(b"a", b"fee 1"), run.seal(b"a", b"fee 2")
    committee, seed = sealed.committee_of(run.cluster), bytes(32)
    head = sealed.parse(committee, sealed.seal_with(committee, seed, b"b", b"fee 3")).head
    void = head + bytes(99) + sealed.sign(sealed.signer_of(seed)[1], head, bytes(99))
    unsigned = run.seal(b"c", b"fee 4")[:-1]
    entries = order(run, b"plain", good, again, void, unsigned)
    assert [(each.outcome, each.payload, each.label) for each in entries] == [
        ("plain", b"plain", None),
        ("opened", b"a", b"fee 1"),
        ("repeat", None, b"fee 2"),
        ("void", None, b"fee 3"),
        ("void", None, None),
    ]
    signers = [qofab.read_label(run.cluster, each)[0] for each in (good, again, void)]
    assert [each.signer for each in entries] == [None, *signers, None]
    [after_void] = order(run, sealed.seal_with(committee, seed, b"b", b"fee 3"), to=[3])
    assert (after_void.outcome, after_void.label) == ("repeat", None)


def test_an_envelope_whose_signature_fails_uses_up_no_signer():
    run = Simulator(4)
    victim = run.seal(b"pay", b"fee")
    assert outcomes(run, victim[:-1] + bytes([victim[-1] ^ 1])) == ["void"]
    [entry] = order(run, victim)
    assert (entry.outcome, entry.label) == ("opened", b"fee")


def test_a_stolen_voucher_is_refused_or_shows_no_label():
    run = Simulator(4, adversaries={3: Lister()})
    order(run, victim := run.seal(b"pay", b"voucher"))
    stolen = [under_the_signer_of(run, victim, b"free %d" % number) for number in range(20)]
    run.submit(victim, *stolen, to=[0])
    run.run(1)
    assert run.refusals == [(0, Refused(tuple(stolen), "repeat"))]
    entries = order(run, *stolen, to=[3])
    assert {(each.outcome, each.signer, each.label) for each in entries} == {("repeat", None, None)}
    assert_audited(run, 0)


# The traps. Each attack fails on the real code, and is caught when its bug is planted.


def sealing_the_victims_envelope():
    run = Simulator(4)
    victim = run.seal(b"pay")
    assert outcomes(run, run.seal(victim)) == ["opened"]
    assert outcomes(run, victim) == ["opened"]
    other = run.seal(b"more")
    assert outcomes(run, other) + outcomes(run, run.seal(other)) == ["opened"] * 2


def sending_a_signer_as_a_payload():
    run = Simulator(4)
    victim = run.seal(b"pay")
    signer = qofab.read_label(run.cluster, victim)[0]
    order(run, signer, b"s" + signer, run.seal(signer), run.seal(b"s" + signer))
    assert outcomes(run, victim) == ["opened"]
    assert_audited(run, 0)


def wrapping_a_waiting_payload_under_a_used_signer():
    run = Simulator(4, adversaries={3: Lister()})
    order(run, first := run.seal(b"first"))
    assert outcomes(run, under_the_signer_of(run, first, b"waiting"), to=[3]) == ["repeat"]
    assert outcomes(run, b"waiting") == ["plain"]


def next_epoch(run):
    run.operators.approve(run.operators.successor())
    run.settle()


def repeating_to_prolong_the_window():
    run = Simulator(4, remember_epochs=1)
    assert outcomes(run, run.seal(b"a"), b"b") == ["opened", "plain"]
    next_epoch(run)
    assert outcomes(run, b"a", run.seal(b"b")) == ["repeat"] * 2
    next_epoch(run)
    assert outcomes(run, run.seal(b"a"), run.seal(b"b")) == ["opened"] * 2
    assert_audited(run, 0)


def replaying():
    run = Simulator(4, adversaries={3: PayloadReplayer()})
    steady_client(run, 5, rate=10, sealed=True)
    steady_client(run, 5, rate=10)
    run.settle()
    assert len(set(run.opened())) == len(run.opened()) < len(run.delivered()) - 5


def stealing_vouchers():
    run = Simulator(4, adversaries={3: VoucherThief()})
    for number in range(4):
        order(run, run.seal(b"%d" % number, b"voucher"))
    entries = [entry for block in run.blocks() for entry in block.entries]
    assert [entry.label for entry in entries].count(b"voucher") == 4 < len(entries)


def joining_from_a_snapshot(remember_epochs=None, state=b"", store=None):
    run = Simulator(
        4, epoch_heights=2, remember_epochs=remember_epochs, snapshot=lambda *_: state, store=store
    )
    for node in range(4):
        run.prune(node, 1000)
    for number in range(4):
        order(run, run.seal(b"%d" % number, b"voucher"))
    run.run(10)
    successor = run.operators.successor([0, 1, 2, 3, 4])
    run.operators.approve(successor)
    run.settle()
    run.run(10)
    assert run.statistics(4).floor > 8
    seed = run.blocks()[6].verdicts[0].seed
    stolen = sealed.seal_with(sealed.committee_of(successor), seed, b"free", b"voucher")
    first = "repeat" if remember_epochs is None else "opened"
    assert outcomes(run, b"3", run.seal(b"0"), to=[4]) == ["repeat", first]
    run.submit(stolen, to=[4])
    run.run(10)
    assert run.refusals == [(4, Refused((stolen,), "repeat"))]
    assert run.statistics(4).opened_height == run.statistics(0).opened_height
    assert_audited(run, 0, 4)
    return run


def one_set_for_ids_and_payloads(patch):
    patch.setattr(once, "INNER_ENVELOPE", once.PAYLOAD)


def let_a_repeat_refresh(patch):
    plain = once._plain_in_blocks
    blind = type("Past", (once.StoredPast,), {"marked": lambda self, marks: ()})
    patch.setattr(once, "_plain_in_blocks", lambda past, marks: plain(blind(*past), marks))


def forget_plain_payloads(patch):
    patch.setattr(once, "_plain_in_blocks", lambda past, marks: set())


def forget_the_signers(patch):
    marked = once.StoredPast.marked
    patch.setattr(
        once.StoredPast, "marked", lambda past, marks: {m for m in marked(past, marks) if m < b"s"}
    )


def join_without_the_marks(patch):
    patch.setattr("qofab._sync.download.index_marks", lambda journal, height: 0)


@pytest.mark.parametrize(
    "attack",
    [
        sealing_the_victims_envelope,
        sending_a_signer_as_a_payload,
        wrapping_a_waiting_payload_under_a_used_signer,
        repeating_to_prolong_the_window,
        replaying,
        stealing_vouchers,
        joining_from_a_snapshot,
    ],
)
def test_the_attack_fails_on_the_real_code(attack):
    attack()


@pytest.mark.parametrize(
    ("plant", "attack"),
    [
        (one_set_for_ids_and_payloads, sealing_the_victims_envelope),
        (let_a_repeat_refresh, repeating_to_prolong_the_window),
        (forget_plain_payloads, replaying),
        (forget_the_signers, stealing_vouchers),
        (forget_the_signers, wrapping_a_waiting_payload_under_a_used_signer),
        (join_without_the_marks, joining_from_a_snapshot),
    ],
)
def test_the_planted_bug_is_caught(plant, attack, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(SimulationError) as caught:
        attack()
    assert caught.value.violated == "once"


def test_a_joiner_and_a_veteran_forget_the_same_and_the_store_drops_it():
    run = joining_from_a_snapshot(remember_epochs=3, state=b"state")
    for node in 0, 4:
        assert run.store(node).get(b"h/mark/p" + sha256(b"1").digest()) is None


@pytest.mark.parametrize("remember_epochs", [None, 3])
def test_a_joiner_and_a_veteran_leave_out_the_same_on_sqlite(remember_epochs, tmp_path):
    with ExitStack() as stores:

        def store(node):
            return stores.enter_context(SqliteStore(tmp_path / f"{node}.db"))

        joining_from_a_snapshot(remember_epochs, store=store)


def test_a_laggard_that_fetches_closed_epochs_leaves_out_the_same():
    run = Simulator(4, epoch_heights=2, adversaries={3: Lister()})
    order(run, first := run.seal(b"a", b"voucher"))
    run.crash(0)
    run.submit(run.seal(b"b"), b"a", run.seal(b"c")[:-1], to=[1])
    run.submit(under_the_signer_of(run, first, b"d"), to=[3])
    run.run(8)
    run.restart(0)
    assert outcomes(run, b"b", run.seal(b"d")) == ["repeat", "opened"]
    assert run.opened(0) == [b"a", b"b", b"d"] and audit(run.cluster, run.store(0)).fetched
    assert_audited(run, 0)


def test_an_existing_cluster_keeps_its_blocks_and_takes_up_the_rules_by_a_successor():
    run = Simulator(4, block_version=1)
    old, later_tag = run.seal(b"b", b"fee"), b"\0qofab\0\2 is plain here"
    found = outcomes(run, run.seal(b"a"), run.seal(b"a"), b"a", later_tag)
    assert found == ["opened", "opened", "plain", "plain"] and len(old) < 500
    receipt, blocks = run.receipt(later_tag), run.blocks()
    next_epoch(run)
    assert run.operators.cluster.block_version == 2
    assert outcomes(run, old, run.seal(b"b"), run.seal(b"a")) == ["opened", "repeat", "repeat"]
    run.restart(0)
    assert run.blocks(0)[: len(blocks)] == blocks
    assert qofab.verify_receipt(run.cluster, later_tag, bytes(receipt))
    assert qofab.verify_receipt(run.cluster, b"b", bytes(run.receipt(old)))
    assert_audited(run, 0)
    with pytest.raises(ConfigError, match="earlier block_version"):
        run.operators.approve(run.operators.cluster.successor(block_version=1))


def test_a_retry_after_a_change_is_charged_once():
    run, secret = Simulator(4), bytes(range(32))
    order(run, qofab.seal(run.cluster, b"opened", b"fee", secret=secret))
    run.network.partition([0])
    run.submit(qofab.seal(run.cluster, b"waiting", b"fee", secret=secret), to=[0])
    run.operators.approve(successor := run.operators.successor([0, 1, 2, 3, 4]))
    run.at(run.now + 1, run.network.heal)
    run.settle()
    run.submit(*[qofab.seal(successor, p, b"fee", secret=secret) for p in (b"opened", b"waiting")])
    run.settle()
    entries = [(entry.payload, entry.label) for block in run.blocks() for entry in block.entries]
    assert entries == [(b"opened", b"fee"), (None, None), (b"waiting", b"fee")]


def test_contents_that_validate_refuses_reach_no_block_unless_the_host_asks():
    run = Simulator(4, validate=bytes.isdigit, adversaries={3: Adversary()})
    run.set_validate(None, [3])
    run.submit(envelope := run.seal(b"not a number"), b"10")
    run.run(5)
    assert run.opened() == [b"10"]
    assert run.refusals == [(node, Refused((envelope,), "sealed")) for node in range(3)]
    admitted = []
    run = Simulator(
        4, validate=bytes.isdigit, allow_sealed=True, admit=lambda p: not admitted.append(p)
    )
    assert outcomes(run, envelope := run.seal(b"10")) == ["opened"] and envelope in admitted


# Under `open_node`.


@pytest.mark.parametrize("first_is_sealed", [False, True])
async def test_whoever_submits_a_repeat_gets_the_first_copys_receipt(nursery, first_is_sealed):
    cluster, keys = qofab.generate_cluster(1, seed=1)
    [node] = await open_nodes(nursery, cluster, keys)
    await node.submit(
        b"before", first := qofab.seal(cluster, b"pay") if first_is_sealed else b"pay"
    )
    receipt = await node.receipt(first)
    await node.submit(b"pay", again := qofab.seal(cluster, b"pay"))
    assert await node.receipt(again) == await node.receipt(b"pay") == receipt
    assert receipt.index == 1 and qofab.verify_receipt(cluster, b"pay", receipt)
    assert await node.receipt_by_id(qofab.read_label(cluster, again)[0]) == receipt
    own = await node.receipt_by_id(sha256(again).digest())
    assert qofab.verify_repeat(cluster, again, own) and not qofab.verify_void(cluster, again, own)


async def test_an_envelope_inside_another_gets_its_own_receipt(nursery):
    cluster, keys = qofab.generate_cluster(1, seed=1)
    [node] = await open_nodes(nursery, cluster, keys)
    victim, receipts = qofab.seal(cluster, b"pay"), []

    async def wait(id):
        receipts.append(await node.receipt_by_id(id))

    async with trio.open_nursery() as waiting:
        for id in sha256(victim).digest(), qofab.read_label(cluster, victim)[0]:
            waiting.start_soon(wait, id)
        await node.submit(outer := qofab.seal(cluster, victim))
        await node.receipt(outer)
        await node.submit(victim)
    assert [qofab.verify_receipt(cluster, b"pay", each) for each in receipts] == [True] * 2


async def test_old_blocks_carry_their_labels_and_their_cluster_after_a_change(nursery):
    cluster, keys = qofab.generate_cluster(4, seed=1)
    nodes = await open_nodes(nursery, cluster, keys)
    await nodes[0].submit(qofab.seal(cluster, b"pay", b"fee"))
    block = await anext(nodes[0].blocks())
    successor = cluster.successor(members=cluster.members[::-1])
    for node in nodes[:3]:
        await node.approve(successor)
    while nodes[0].cluster != successor:
        await trio.sleep(0.01)
    proven = qofab.ProvenBlock.from_bytes(bytes(await nodes[0].proven_block(1)))
    trimmed = attrs.evolve(proven, signed=proven.signed.since(1))
    for read in await anext(nodes[0].blocks()), proven.verify(cluster), trimmed.verify(successor):
        assert read == block and read.cluster == cluster and read.entries[0].label == b"fee"
    assert attrs.evolve(trimmed, made_by=bytes(successor)).verify(successor) is None


async def test_a_node_with_validate_says_why_it_takes_no_envelope(nursery):
    cluster, keys = qofab.generate_cluster(1, seed=1)
    [strict] = await open_nodes(nursery, cluster, keys, validate=bytes.isdigit)
    with pytest.raises(RefusedError, match="allow_sealed=True") as refusal:
        await strict.submit(envelope := qofab.seal(cluster, b"10"))
    assert refusal.value.reasons == ("sealed",)
    [node] = await open_nodes(nursery, cluster, keys, validate=bytes.isdigit, allow_sealed=True)
    await node.submit(envelope)
    assert (await anext(node.blocks())).payloads == (b"10",)


@pytest.mark.parametrize("seal", [False, True])
async def test_a_repeat_whose_first_copy_is_forgotten_has_a_pruned_receipt(seal, tmp_path):
    with SqliteStore(tmp_path / "node.db") as store:
        options = {"epoch_heights": None, "remember_epochs": 1, "store": lambda number: store}
        async with open_chain(1, start=False, **options) as chain, trio.open_nursery() as nursery:
            await chain.start(0, prunes=False)
            node = chain.apps[0].node
            for is_sealed in True, seal:
                await node.submit(
                    copy := qofab.seal(chain.cluster, b"pay") if is_sealed else b"pay"
                )
                await until(lambda: not node.statistics().pending)
                await chain.change()
            assert (await node.receipt(copy)).height == 1
            await node.prune(3)
            await until(lambda: not store.get(b"h/mark/p" + sha256(b"pay").digest()))
            assert (await anext(node.blocks(3))).entries[0].outcome == "repeat"
            with pytest.raises(PrunedError, match="first copy"):
                await node.receipt(copy)
            url = await nursery.start(serve_gateway, node, "127.0.0.1:0")
            async with open_client(chain.cluster, [url]) as client:
                with pytest.raises(PrunedError), trio.fail_after(20):
                    await client.submit(copy, seal=False)
            nursery.cancel_scope.cancel()
