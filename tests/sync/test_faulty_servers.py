"""What faulty peers and bad links can do to a node that joins from a snapshot."""

import attrs
import pytest
from forgery import boast

from qofab._kernel.journal import Journal
from qofab._kernel.wire import to_frame, type_of
from qofab._peers.positions import Position
from qofab._sync.archive import Contents, Outlines
from qofab._sync.closings import Closings
from qofab._sync.download import SnapshotPiece, WantPiece
from qofab._sync.offers import SnapshotOffer
from qofab._sync.snapshot_store import SnapshotStore
from qofab.audit import audit
from qofab.events import Floors
from qofab.storage import MemoryStore, SqliteStore
from qofab.testing import Simulator
from qofab.testing.adversaries._forger import Forger

MIB = 2**20


class Liar(Forger):
    """Sends `lie(content)` in the place of each message. It may give None."""

    def __init__(self, lie=lambda content: content):
        self.lie = lie

    def send(self, to, frame):
        content = self._read(frame)
        if (told := self.lie(content)) is content:
            self.transmit(to, frame)
        else:
            self._write(to, told)


def claiming(position, **history):
    return attrs.evolve(position, history=attrs.evolve(position.history, **history))


def hiding(content):
    """It admits to no snapshot and no pruning, and serves neither offers nor blocks."""
    if isinstance(content, Position):
        return claiming(content, floor=1, base=0, snapshots=())
    return None if isinstance(content, SnapshotOffer | Contents) else content


class Chain(Simulator):
    """Each payload makes an epoch, and all nodes prune all that they may."""

    def __init__(self, n=4, *, size=32, archives=(), **options):
        self.joined, self.size, self.archives = {}, size, archives
        callbacks = {"snapshot": self._state, "on_snapshot": self._join}
        super().__init__(n, epoch_heights=2, remember_epochs=1, **callbacks, **options)

    def _state(self, node, block):
        if node not in self.archives:
            self.prune(node, block.height + 1)
        return block.delivery.digest * (self.size // 32) if self.size else None

    def _join(self, node, snapshot):
        self.joined[node] = snapshot.height

    def grow(self, epochs):
        for _ in range(epochs):
            epoch = self.statistics(1).epoch
            self.submit(self.random.randbytes(8), to=[1])
            self.run_until(lambda epoch=epoch: self.statistics(1).epoch > epoch)

    def leave_behind(self, node, epochs=2):
        self.crash(node)
        self.grow(epochs)
        self.run(4)

    def change(self, members, approvers, **parameters):
        successor = self.operators.successor(members, **parameters)
        self.operators.approve(successor, approvers)
        self.run_until(lambda: self.operators.cluster == successor)

    def fetch(self, node):
        self._applications.fetch(self._host(node))

    def progress(self, node):
        return self.statistics(node).fetching or 0


def test_a_faulty_member_and_a_faulty_newcomer_cannot_strand_a_healthy_node():
    member, newcomer = Liar(), Liar()
    chain = Chain(adversaries={0: member})
    chain.grow(1)
    successor = chain.operators.successor([1, 2, 3, 4], adversaries={4: newcomer})
    chain.operators.approve(successor, [1])
    chain.run(1)
    claim = boast(height=999, floor=999, base=998)
    for liar in (member, newcomer):
        liar.lie = lambda content: claim if isinstance(content, Position) else hiding(content)
        liar.transmit(1, to_frame(chain.cluster, claim))
    chain.run(30)
    assert (chain.statistics(1).stranded, chain.joined) == (False, {})


def test_a_sleeper_that_knows_one_correct_member_of_today_gets_back():
    chain = Chain(adversaries={0: (liar := Liar())})
    chain.leave_behind(3)
    chain.size = 0  # So the newest snapshot is older than the change.
    chain.change([0, 1, 4, 3], approvers=[0, 1, 2])
    chain.run_until(lambda: chain.statistics(2).standing == "retired")
    chain.crash(2)
    liar.lie = lambda content: None
    chain.restart(3)
    chain.submit(b"needs the sleeper", to=[1])
    chain.settle(60)
    assert chain.joined[3] == 4


def test_two_newcomers_join_though_one_of_the_two_members_that_stay_is_faulty():
    chain = Chain(adversaries={0: (liar := Liar())})
    chain.grow(2)
    chain.run(4)
    liar.lie = lambda content: None
    chain.change([0, 1, 4, 5], approvers=[1, 2, 3])
    chain.submit(b"needs both newcomers", to=[1])
    chain.settle(60)
    assert sorted(chain.joined) == [4, 5]


@pytest.mark.parametrize("known", [0, 2])
def test_changes_after_the_snapshot_leave_no_gap_in_a_joiners_certificates(known):
    """A faulty peer first gives it `known` certificates. The second is the snapshot's own."""
    chain = Chain(archives=[0], adversaries={0: (liar := Liar())})
    chain.leave_behind(3)
    chain.size = 0
    chain.grow(2)
    for _ in range(2):
        chain.change(None, approvers=[0, 1, 2])
        chain.grow(1)

    def cut_short(content):
        if isinstance(content, Closings) and not content.start:
            return attrs.evolve(content, closings=content.closings[:known])
        return None if isinstance(content, Closings) else hiding(content)

    def hold_back(packet):
        is_held = packet.sender and type_of(packet.frame) is Closings and not chain.joined
        return None if is_held else packet.delay

    liar.lie, chain.network.scheduler = cut_short, hold_back
    chain.restart(3)
    chain.settle(60)
    assert chain.joined == {3: 4}
    result = audit(chain.cluster, chain.store(3))
    assert (result.finding, result.height) == (None, len(chain.deliveries()))


def test_a_peer_that_answers_just_in_time_does_not_set_the_pace():
    """Each correct peer loses a question first, and so looks slower than the faulty one."""
    chain, unlucky = Chain(size=20 * MIB, adversaries={0: (liar := Liar())}), {1, 2}
    chain.leave_behind(3, epochs=1)

    def dawdle(content):
        if isinstance(content, SnapshotPiece):
            return liar.after(0.9, lambda: liar._write(3, content))
        return content

    def lose_the_first_questions(packet):
        if packet.to in unlucky and type_of(packet.frame) is WantPiece:
            return unlucky.remove(packet.to)
        return packet.delay

    liar.lie, chain.network.scheduler = dawdle, lose_the_first_questions
    chain.restart(3)
    chain.fetch(3)
    chain.run_until(lambda: chain.joined, timeout=15)
    assert not unlucky


def test_a_snapshot_that_only_a_slow_faulty_peer_still_offers_is_given_up():
    chain = Chain(size=8 * MIB, adversaries={0: (liar := Liar())})
    chain.network.bandwidth = lambda sender, to: 100e6
    chain.leave_behind(3, epochs=1)
    chain.restart(3)
    chain.run_until(lambda: chain.progress(3))
    chain.pause(3)
    [old] = SnapshotStore(Journal(chain.store(0)))
    chain.size = 32
    chain.grow(1)

    def cling(content):
        if isinstance(content, Position):
            return claiming(content, base=2, snapshots=(old.held,))
        return None if isinstance(content, SnapshotPiece | SnapshotOffer) else content

    chain.run(4)
    liar.lie = cling
    chain.resume(3)
    chain.run_until(lambda: chain.joined, timeout=3)
    assert chain.joined == {3: 4}


def test_a_download_goes_on_where_it_was_after_an_outage_and_on_narrow_links():
    chain = Chain(size=4 * MIB)
    chain.leave_behind(3, epochs=1)
    chain.network.bandwidth = 2e6
    chain.restart(3)
    chain.run_until(lambda: chain.progress(3) > 0.3, timeout=15)
    reached = chain.progress(3)
    chain.network.partition([3])
    chain.run(20)
    chain.network.heal()
    chain.run_until(lambda: chain.joined or chain.progress(3) < reached, timeout=40)
    assert chain.joined == {3: 2}


def trickling(chain, pause):
    """A lie that gives one block after each pause."""
    due = [0]

    def trickle(content):
        if not isinstance(content, Contents):
            return content
        if chain.now < due[0]:
            return None
        due[0] = chain.now + pause
        return Contents(content.start, content.contents[:1])

    return trickle


@pytest.mark.parametrize("host_asks", [False, True])
def test_a_faulty_archive_that_serves_a_block_now_and_then_cannot_stall_a_join(host_asks):
    chain = Chain(archives=[0], adversaries={0: (liar := Liar())})
    chain.grow(1)
    chain.run(4)
    chain.leave_behind(3, epochs=12)
    liar.lie = trickling(chain, 2)
    chain.restart(3)
    chain.run(8)
    assert 2 < chain.statistics(3).height < 20
    assert chain.statistics(3).snapshot_height and not chain.joined
    if host_asks:
        chain.fetch(3)
    chain.run_until(lambda: chain.joined, timeout=3 if host_asks else 12)
    assert chain.joined == {3: 26}


def test_a_faulty_archive_cannot_keep_a_laggard_behind_a_chain_that_grows_faster(monkeypatch):
    monkeypatch.setattr("qofab._sync.signer.LAGGARD_SECONDS", 0)
    chain = Chain(archives=[0], adversaries={0: (liar := Liar())})
    chain.crash(3)
    for _ in range(12):
        chain.submit(chain.random.randbytes(200_000), to=[1])
        chain.run(1)
    chain.run(4)
    liar.lie = trickling(chain, 1)
    chain.restart(3)
    chain.run(13)
    assert chain.statistics(3).height > 2 and not chain.joined
    chain.grow(12)
    chain.run_until(lambda: chain.joined, timeout=8)


def test_a_correct_archive_on_a_narrow_link_is_worth_waiting_for():
    chain = Chain(7, archives=[6])
    chain.crash(3)
    for _ in range(10):
        chain.submit(chain.random.randbytes(200_000), to=[1])
        chain.run(1)
    chain.run(4)
    chain.network.bandwidth, start = 1e6, chain.now
    chain.restart(3)
    chain.run_until(lambda: chain.statistics(3).height == chain.statistics(1).height, timeout=60)
    assert chain.now - start > 15 and not chain.joined


def test_silent_peers_that_claim_to_keep_everything_do_not_get_a_turn_in_each_epoch():
    """Or they would slow a laggard down until it is stranded, though a correct peer serves it."""
    liars = {node: Liar() for node in (0, 2)}
    chain = Chain(7, archives=[0, 2, 6], adversaries=liars)
    chain.leave_behind(3, epochs=8)
    for liar in liars.values():
        liar.lie = lambda content: None if isinstance(content, Outlines | Contents) else content
    chain.restart(3)
    chain.run_until(lambda: chain.statistics(3).height == chain.statistics(1).height, timeout=4)
    assert not chain.joined


def test_the_audit_of_a_node_that_joined_while_timestamps_were_off_knows_the_latest_time():
    noon = [1_700_000_000]
    chain = Chain(timestamps=True, clock=lambda node, now: noon[0] + now)
    chain.crash(3)
    chain.grow(1)
    chain.change(None, approvers=[0, 1, 2], timestamps=False)
    chain.leave_behind(3)
    chain.restart(3)
    chain.run_until(lambda: chain.joined)
    chain.size, noon[0] = 0, noon[0] - 3600
    chain.grow(2)
    chain.change(None, approvers=range(4), timestamps=True)
    chain.grow(1)
    chain.settle()
    result = audit(chain.cluster, chain.store(3))
    assert (result.finding, result.height) == (None, len(chain.deliveries()))


class Fragile:
    """A store that is opened anew after each write that prunes, skips or deletes history."""

    def __init__(self, open_store):
        self._open, self._store, self.steps = open_store, open_store(), 0

    def __getattr__(self, name):
        return getattr(self._store, name)

    def write(self, effect):
        self._store.write(effect)
        if effect.floors or any(v is None and k.startswith(b"h/") for k, v in effect.records):
            self.steps += 1
            getattr(self._store, "close", int)()
            self._store = self._open()


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_node_may_crash_after_any_step_of_skipping_and_pruning(on_disk, tmp_path, monkeypatch):
    monkeypatch.setattr("qofab._sync.pruner.PRUNED_RECORDS", 4)
    monkeypatch.setattr("qofab._sync.download._IDS_A_STEP", 1)
    memory = MemoryStore()
    store = Fragile(lambda: SqliteStore(tmp_path / "db") if on_disk else memory)
    chain = Chain(store=lambda node: store if node == 3 else MemoryStore())

    def crash_after_each_step(seconds):
        chain.at(end := chain.now + seconds, list)  # So the clock comes to that time.
        while chain.now < end:
            steps = store.steps
            chain.run_until(lambda steps=steps: store.steps > steps or chain.now >= end)
            chain.restart(3)

    def history(node):
        return chain.store(node).history_keys(b"h/", b"h0", 999)

    chain.leave_behind(3, epochs=3)
    for payload in (b"after the skip", b"and one more"):
        chain.restart(3)
        chain.submit(payload)
        crash_after_each_step(5)
    assert store.steps > 6
    assert store.floors() == chain.store(0).floors() == Floors(11, 9)
    kinds = [[key.split(b"/")[1] for key in history(n) if b"closing" not in key] for n in (0, 3)]
    assert kinds[0] == kinds[1]
    assert audit(chain.cluster, store).finding is None
    getattr(store, "close", int)()


def test_a_peer_that_claims_to_be_behind_does_not_use_up_the_time_of_one_that_is():
    def behind(content):
        is_claim = isinstance(content, Position)
        return claiming(attrs.evolve(content, height=0), floor=999) if is_claim else hiding(content)

    lag = [0.01]
    chain = Chain(adversaries={0: Liar(behind)}, delay=lambda _, to: lag[0] if to == 3 else 0.01)
    chain.grow(1)
    chain.run(8)
    chain.grow(1)
    chain.run(59)
    floor, lag[0] = chain.statistics(1).floor, 0.5
    while chain.statistics(1).floor == floor:
        chain.grow(1)
    chain.settle()
    assert chain.joined == {}
    chain.run(140)
    assert chain.statistics(1).floor == chain.statistics(1).height + 1
