"""The opening machine alone, driven by hand."""

import json
import random
import tracemalloc
from collections import Counter, deque
from pathlib import Path

import attrs
import pytest
from nacl import bindings as sodium

import qofab
from qofab._base.limits import EARLY_SHARES, OPENING_BYTES, OPENING_DELIVERIES, OPENING_SLICE
from qofab._kernel.links import Probe
from qofab._kernel.wire import from_frame, to_frame
from qofab.errors import ConfigError, UsageError
from qofab.events import Deliver, Fault, Persist, Received, Send, SetTimer, Start, TimerFired
from qofab.sealing import Opener
from qofab.sealing import _envelope as sealed
from qofab.sealing import _unsealing as unsealing
from qofab.sealing._opening import Judgements, Shares, WantShares
from qofab.sealing._unsealing import UNSIGNED, VOID
from qofab.storage import MemoryStore, SqliteStore
from qofab.testing._cheats import cheat

FILES = [Path(__file__).parent / name for name in ("vectors.json", "vectors2.json")]
VECTORS = [case for file in FILES for case in json.loads(file.read_text())]
CLUSTER, KEYS = qofab.generate_cluster(4, seed=1)
TAG = b"\0qofab\0\2"


def delivery(height, *payloads):
    return Deliver(height, payloads, (len(payloads),), bytes(32))


class Openers:
    """Frames move one message delay at each `step`. Nodes in `down` are played by the test."""

    def __init__(self, cluster=CLUSTER, keys=KEYS, down=(), stores=None):
        self.cluster, self.keys = cluster, keys
        self.stores = stores or [MemoryStore() for _ in keys]
        self.nodes, self.timers = {}, {}
        self.blocks = [[] for _ in keys]
        self.flying, self.sent, self.faults = deque(), [], []
        for node in set(range(len(keys))) - set(down):
            self.start(node)

    def start(self, node):
        self.nodes[node] = Opener(self.cluster, self.keys[node], self.stores[node])
        self.timers[node] = {}
        self.feed(node, Start())

    def feed(self, node, event, finish=True):
        effects = self.nodes[node].handle(event)
        for effect in effects:
            if isinstance(effect, Persist):
                self.stores[node].write(effect)
            elif isinstance(effect, Send):
                if not isinstance(message := from_frame(self.cluster, effect.frame), Probe):
                    self.sent.append((node, message))
                self.flying += [(to, Received(node, effect.frame)) for to in effect.to]
            elif isinstance(effect, SetTimer):
                self.timers[node][effect.timer] = effect.delay
            elif isinstance(effect, qofab.Block):
                self.blocks[node].append(effect)
            elif isinstance(effect, Fault):
                self.faults.append((effect.node, effect.kind))
        while finish and self.timers[node].pop("opening", None) is not None:
            self.feed(node, TimerFired("opening"), finish=False)
        return effects

    def deliver(self, *deliveries, to=None):
        for node in self.nodes if to is None else to:
            for each in deliveries:
                self.feed(node, each)

    def tell(self, sender, to, message):
        return self.feed(to, Received(sender, to_frame(self.cluster, message)))

    def step(self):
        flying, self.flying = self.flying, deque()
        for to, event in flying:
            if to in self.nodes:
                self.feed(to, event)

    def settle(self, ticks=0):
        for tick in range(ticks + 1):
            for node in self.nodes if tick else ():
                if self.timers[node].pop("resend", None):
                    self.feed(node, TimerFired("resend"))
            while self.flying:
                self.step()

    def payloads(self, node):
        return [payload for block in self.blocks[node] for payload in block.payloads]


def cluster_of(case, monkeypatch):
    """A cluster with the case's chain and CURVE keys, which no `NodeKey` derives by itself."""
    cluster, keys = qofab.generate_cluster(len(case["curve_secrets"]), case["f"], seed=1)
    secrets = dict(zip(keys, map(bytes.fromhex, case["curve_secrets"]), strict=True))
    real = qofab.NodeKey.derive
    monkeypatch.setattr(qofab.Cluster, "chain", bytes.fromhex(case["chain"]))
    monkeypatch.setattr(
        qofab.NodeKey,
        "derive",
        lambda key, use: secrets[key] if use == "curve" else real(key, use),
    )
    members = [
        attrs.evolve(member, curve_key=sodium.crypto_scalarmult_base(secrets[key]))
        for member, key in zip(cluster.members, keys, strict=True)
    ]
    return attrs.evolve(cluster, members=members), keys


@pytest.mark.parametrize("case", VECTORS, ids=lambda c: f"{c['name']}-{len(c['unwrapped'])}")
def test_each_vector_gets_its_shares_and_its_verdict_in_one_message_delay(case, monkeypatch):
    cluster, keys = cluster_of(case, monkeypatch)
    run = Openers(cluster, keys)
    run.deliver(delivery(1, bytes.fromhex(case["envelope"]), qofab.seal(cluster, b"last")))
    run.step()
    shares = [None] * cluster.n
    for node, each in run.sent:
        if isinstance(each, Shares) and 0 in each.indices:
            shares[node] = dict(each.claims())[0].hex()
    assert shares == (case["unwrapped"] if cluster.n > 1 else [None])
    opened = [] if case["opens_to"] is None else [bytes.fromhex(case["opens_to"])]
    assert [run.payloads(node) for node in range(cluster.n)] == [[*opened, b"last"]] * cluster.n
    assert run.faults == []


def test_shares_leave_after_the_persist_that_holds_their_delivery():
    sealed_delivery = delivery(1, qofab.seal(CLUSTER, b"a"))
    effects = Openers().feed(0, sealed_delivery)
    assert effects[0].deliveries == (sealed_delivery,)
    assert [effect.to for effect in effects if isinstance(effect, Send)] == [(1, 2, 3)]


def test_blocks_keep_their_order_and_an_envelope_in_an_envelope_stays_shut():
    inner = qofab.seal(CLUSTER, b"inner")
    run = Openers()
    run.deliver(delivery(1, b"a", qofab.seal(CLUSTER, inner, b"fee")), delivery(2, b"b"))
    assert run.blocks == [[]] * 4
    run.step()
    assert [block.payloads for block in run.blocks[0]] == [(b"a", inner), (b"b",)]
    assert run.blocks[0][0].verdicts[1].label == b"fee"


def test_plain_payloads_and_those_that_only_bear_the_tag_cause_no_frame():
    other = qofab.seal(qofab.generate_cluster(4, seed=2)[0], b"x")
    run = Openers()
    run.deliver(delivery(1, b"a"), delivery(2, TAG, b"b", TAG + bytes(900), other))
    assert run.payloads(0) == [b"a", b"b"]
    run.settle(ticks=3)
    assert run.sent == []


def true_shares(envelopes, node):
    committee, secret = sealed.committee_of(CLUSTER), KEYS[node].derive("curve")
    parsed = [sealed.parse(committee, each) for each in envelopes]
    return [each.share for each in sealed.unwrap_all(committee, parsed, node, secret)]


def said(kind, height, *claims):
    return kind.of(height, dict(enumerate(claims)))


@pytest.mark.parametrize(
    ("lie", "kind"),
    [
        (lambda pair: said(Shares, 1, bytes(32), bytes(32)), "bad share"),
        (lambda pair: said(Shares, 1, *true_shares(pair, 0)), "bad share"),
        (lambda pair: said(Shares, 1, *true_shares(pair, 3)[::-1]), "bad share"),
        (lambda pair: said(Judgements, 1, VOID, VOID), "false void"),
        (lambda pair: said(Judgements, 1, UNSIGNED, UNSIGNED), "false void"),
        (lambda pair: said(Judgements, 1, bytes(32), bytes(32)), "bad seed"),
        (lambda pair: Shares(1, (0, 1), bytes(32)), "malformed"),
    ],
    ids=["wrong", "repeated", "of another envelope", "void", "unsigned", "seed", "too few"],
)
def test_a_lie_that_comes_first_and_twice_changes_no_verdict_and_is_blamed(lie, kind):
    pair = qofab.seal(CLUSTER, b"a"), qofab.seal(CLUSTER, b"b")
    run = Openers(down=[3])
    run.deliver(delivery(1, *pair))
    for node in 0, 1, 2, 0, 1, 2:
        run.tell(3, node, lie(pair))
    assert run.blocks == [[]] * 4
    run.step()
    assert [run.payloads(node) for node in range(3)] == [[b"a", b"b"]] * 3
    assert set(run.faults) == {(3, kind)}


def test_one_member_that_says_void_again_and_again_counts_once():
    run = Openers(down=[3])
    run.deliver(delivery(1, qofab.seal(CLUSTER, b"a")))
    run.tell(3, 0, said(Judgements, 1, VOID))
    run.tell(3, 0, Judgements(1, (), b"", (0, 0), (0,)))
    run.step()
    assert run.payloads(0) == [b"a"]


@pytest.mark.parametrize("n", [4, 7])
def test_every_cheat_is_void_everywhere_with_f_nodes_silent(n):
    cluster, keys = qofab.generate_cluster(n, seed=1)
    rng = random.Random(n)
    cheats = [cheat(sealed.committee_of(cluster), b"cheat", rng) for _ in range(60)]
    run = Openers(cluster, keys, down=range(cluster.f))
    run.deliver(delivery(1, *cheats, qofab.seal(cluster, b"honest")))
    run.step()
    assert [run.payloads(node) for node in run.nodes] == [[b"honest"]] * (n - cluster.f)
    assert run.faults == []


def test_lost_shares_are_asked_for_and_then_the_ticks_stop():
    run = Openers()
    run.deliver(delivery(1, qofab.seal(CLUSTER, b"a")))
    run.flying.clear()
    run.settle(ticks=4)
    assert [run.payloads(node) for node in range(4)] == [[b"a"]] * 4
    assert run.timers == {node: {} for node in range(4)}


def test_a_laggard_opens_from_one_peer_what_the_others_opened_long_ago():
    heights = range(1, 2 * OPENING_DELIVERIES + 10)
    deliveries = [delivery(h, qofab.seal(CLUSTER, b"%d" % h)) for h in heights]
    run = Openers(down=[2, 3])
    run.deliver(*deliveries)
    run.settle()
    del run.nodes[1]
    run.start(0)
    run.start(3)
    run.deliver(*deliveries, to=[3])
    run.settle(ticks=2)
    assert run.blocks[3] == run.blocks[0]
    assert run.payloads(3) == [b"%d" % h for h in heights]


def test_a_restart_goes_on_from_the_store(tmp_path):
    with SqliteStore(tmp_path / "store") as store:
        run = Openers(stores=[store, MemoryStore(), MemoryStore(), MemoryStore()])
        first, second = (delivery(h, qofab.seal(CLUSTER, b"%d" % h)) for h in (1, 2))
        run.deliver(first)
        run.settle()
        run.deliver(second)
        del run.nodes[0]
        run.settle()
        run.start(0)
        run.deliver(first, second, to=[0])
        assert run.nodes[0].block(2) is None
        run.settle()
        assert run.blocks[0] == run.blocks[1]
        assert [run.nodes[0].block(height) for height in (1, 2)] == run.blocks[1]


def test_no_call_does_more_than_a_slice_of_the_work(monkeypatch):
    envelopes = [qofab.seal(CLUSTER, b"%d" % number) for number in range(300)]
    run, calls = Openers(down=[2, 3]), []
    exchange, handle = sealed.CurveKey.exchange, Opener.handle

    def counted(*keys):
        calls[-1] += 1
        return exchange(*keys)

    monkeypatch.setattr(sealed.CurveKey, "exchange", counted)
    monkeypatch.setattr(Opener, "handle", lambda *call: calls.append(0) or handle(*call))
    run.deliver(delivery(1, *envelopes))
    run.step()
    assert len(run.payloads(0)) == 300
    assert sum(calls) <= 2 * 300 * CLUSTER.n
    assert max(calls) <= OPENING_SLICE


def test_deliveries_that_wait_for_shares_stay_in_the_store(tmp_path):
    envelope = qofab.seal(CLUSTER, bytes(500_000))
    with SqliteStore(tmp_path / "store") as store:
        run = Openers(down=[1, 2, 3], stores=[store])
        tracemalloc.start()
        try:
            for height in range(1, 61):
                run.deliver(delivery(height, envelope + b"%d" % height, qofab.seal(CLUSTER, b"a")))
            held, _ = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert held < 3 * OPENING_BYTES < 60 * len(envelope)


def test_early_shares_are_kept_up_to_a_limit_for_each_peer():
    envelope = qofab.seal(CLUSTER, b"a")
    run = Openers(down=[1, 2, 3])
    for height in range(3, 3 + EARLY_SHARES // 4096):
        run.tell(3, 0, said(Judgements, height, *[VOID] * 4096))
    second = qofab.seal(CLUSTER, b"b")
    run.tell(3, 0, said(Shares, 1, *true_shares([envelope], 3)))
    run.tell(2, 0, said(Shares, 2, *true_shares([second], 2)))
    run.deliver(delivery(1, envelope), delivery(2, second))
    assert run.blocks[0] == []
    run.tell(1, 0, said(Shares, 1, *true_shares([envelope], 1)))
    assert run.payloads(0) == [b"a", b"b"]


def test_a_peer_cannot_ask_for_shares_before_their_delivery():
    run = Openers()
    run.tell(3, 0, WantShares((0, 1, 2**64 - 1)))
    assert run.sent == []


def test_a_key_that_is_not_the_members_curve_key_is_refused():
    members = [attrs.evolve(CLUSTER.members[0], curve_key=bytes(range(32))), *CLUSTER.members[1:]]
    with pytest.raises(ConfigError, match="curve_key of node 0"):
        Opener(attrs.evolve(CLUSTER, members=members), KEYS[0])


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        (delivery(2, b"a"), "must have height 1"),
        (delivery(1, "a"), "must be bytes"),
        (delivery(1, *[b"a"] * 4097), "at most 4096"),
    ],
)
def test_misuse_changes_nothing(wrong, cause):
    opener = Opener(CLUSTER, KEYS[0])
    opener.handle(Start())
    with pytest.raises(UsageError, match=cause):
        opener.handle(wrong)
    assert qofab.Block(delivery(1, b"a")) in opener.handle(delivery(1, b"a"))


def counting_judged(monkeypatch):
    """How many envelopes each key has unwrapped, and how many were sealed again in all."""
    counts, unwrap, judge = Counter(), unsealing.unwrap_all, unsealing.open_all

    def unwrap_all(committee, envelopes, node, secret, **how):
        counts[node] += len(envelopes)
        return unwrap(committee, envelopes, node, secret, **how)

    def open_all(committee, attempts, **how):
        counts["judged"] += len(attempts)
        return judge(committee, attempts, **how)

    monkeypatch.setattr(unsealing, "unwrap_all", unwrap_all)
    monkeypatch.setattr(unsealing, "open_all", open_all)
    return counts


def open_while_busy(run, *deliveries):
    """Each node does one slice of work at a time, and frames arrive in between."""
    for node in run.nodes:
        for each in deliveries:
            run.feed(node, each, finish=False)
    while run.flying or any("opening" in run.timers[node] for node in run.nodes):
        flying, run.flying = run.flying, deque()
        for to, event in flying:
            if to in run.nodes:
                run.feed(to, event, finish=False)
        for node in run.nodes:
            if run.timers[node].pop("opening", None) is not None:
                run.feed(node, TimerFired("opening"), finish=False)


@pytest.mark.parametrize(("down", "most"), [((), 2.3), ((3,), 2.4)])
def test_busy_members_share_the_work_and_pass_over_a_silent_one(down, most, monkeypatch):
    run, numbers = Openers(down=down), iter(range(9999))

    def sealed_delivery(height, count):
        return delivery(height, *[qofab.seal(CLUSTER, b"%d" % next(numbers)) for _ in range(count)])

    for height in 1, 2, 3:
        open_while_busy(run, sealed_delivery(height, 1))
    counts = counting_judged(monkeypatch)
    open_while_busy(run, *[sealed_delivery(height, 300) for height in (4, 5, 6)])
    assert [len(run.payloads(node)) for node in run.nodes] == [903] * len(run.nodes)
    assert 2 * 900 <= counts.pop("judged") < most * 900 and sum(counts.values()) < most * 900


def test_a_signature_is_checked_once_whoever_asks_first(monkeypatch):
    first, second = qofab.seal(CLUSTER, b"a"), qofab.seal(CLUSTER, b"b")
    checked, check = [], sodium.crypto_sign_open
    monkeypatch.setattr(sodium, "crypto_sign_open", lambda *both: checked.append(0) or check(*both))
    assert qofab.read_label(CLUSTER, first)
    Openers(down=[1, 2, 3]).deliver(delivery(1, first, second))
    assert qofab.read_label(CLUSTER, second) and len(checked) == 2


def test_a_node_tells_the_verdicts_that_it_holds_of_a_delivery_that_it_has_not_finished():
    pair = qofab.seal(CLUSTER, b"a"), qofab.seal(CLUSTER, b"b")
    run = Openers(down=[1, 2, 3])
    run.deliver(delivery(1, *pair))
    run.tell(3, 0, said(Shares, 1, true_shares(pair, 3)[0]))
    run.sent.clear()
    run.tell(2, 0, WantShares((1,)))
    (_, shares), (_, verdicts) = run.sent
    assert (shares.indices, verdicts.opened) == ((1,), (0,))


def test_a_thiefs_own_share_of_an_altered_copy_brings_out_no_other(monkeypatch):
    """For one copy of the four, node 0 is the judge that may skip the signature.

    It must not decrypt that either: the time that the padding takes would tell of the contents.
    """
    victims = [qofab.seal(CLUSTER, b"%d" % number) for number in range(4)]
    run, decrypted = Openers(), []
    run.settle(ticks=1)
    run.nodes, run.sent = {0: run.nodes[0]}, []
    counts = counting_judged(monkeypatch)
    monkeypatch.setattr(sealed, "decrypt", lambda *given: decrypted.append(given))
    run.tell(3, 0, said(Shares, 1, *true_shares(victims, 3)))
    run.deliver(delivery(1, *[each[:-1] + bytes([each[-1] ^ 1]) for each in victims]))
    run.tell(3, 0, WantShares((1,)))
    assert counts["judged"] == 1 and not decrypted
    assert [entry.outcome for entry in run.blocks[0][0].entries] == ["void"] * 4
    assert {type(each) for _, each in run.sent} == {Judgements}
    assert {claim for _, each in run.sent for _, claim in each.claims()} == {UNSIGNED}
