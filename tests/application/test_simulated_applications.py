"""An application is executed once and in order, whatever crashes, and a wrong one is caught."""

from collections import defaultdict
from random import Random

import pytest
from counting import Counter, OnDisk

import qofab
from qofab._host import executor
from qofab.errors import ConfigError, FormatError, UsageError
from qofab.events import Executed, Outcome, Start
from qofab.storage import MemoryStore
from qofab.testing import Adversary, SimulationError, Simulator


def grow(simulator, heights):
    for _ in range(heights):
        simulator.submit(simulator.random.randbytes(5))
        simulator.settle()


def carried(simulator):
    return sum(map(len, simulator.opened()))


def test_a_result_verifies_for_its_payload_alone_and_no_byte_of_it_can_change():
    simulator = Simulator(app=lambda node: Counter())
    envelope = simulator.seal(b"abc")
    simulator.submit(*[b"%2d" % number for number in range(20)], envelope)
    result, cluster = simulator.result(envelope), simulator.cluster
    assert result.data == b"43"
    assert simulator.result(b"abc").receipt.id == result.receipt.id
    data = bytes(result)
    assert qofab.verify_result(cluster, b"abc", data)
    assert qofab.verify_receipt(cluster, b"abc", bytes(result.receipt))
    assert not qofab.verify_result(cluster, b" 1", data)
    assert not qofab.verify_result(cluster, b"abc", bytes(simulator.receipt(envelope)))
    simulator.submit(b"later")
    assert simulator.result(b"later").data == b"48"
    for at in range(len(data)):
        changed = data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]
        assert not qofab.verify_result(cluster, b"abc", changed), at


@pytest.mark.parametrize("on_disk", [False, True])
@pytest.mark.parametrize("step", range(0, 40, 3))
def test_a_kill_at_any_point_loses_no_block_and_commits_none_twice(on_disk, step):
    disks = defaultdict(list)
    simulator = Simulator(
        app=lambda node: OnDisk(disks[node]) if on_disk else Counter(),
        epoch_heights=2,
        keep_heights=0,
        app_seconds=0.02,
    )
    grow(simulator, 1)
    simulator.submit(b"in flight")
    simulator.run(0.05 + step * 0.006)
    for node in range(4):
        simulator.restart(node)
    grow(simulator, 2)
    assert {simulator.application(node).total for node in range(4)} == {carried(simulator)}
    for disk in disks.values():
        assert [height for height, _ in disk] == list(range(1, len(disk) + 1))
    simulator.run_until(lambda: all(simulator.statistics(node).floor > 4 for node in range(4)))


def test_a_snapshot_that_a_crash_cut_off_after_the_commit_is_taken_at_the_next_start():
    disks = defaultdict(list)
    simulator = Simulator(1, app=lambda node: OnDisk(disks[node]), epoch_heights=2, app_seconds=1)
    simulator.submit(b"one")
    simulator.run_until(lambda: len(disks[0]) == 2)
    simulator.restart(0)
    simulator.run_until(lambda: simulator.statistics(0).snapshot_height == 2, 10)
    assert simulator.application(0).executed == []


def test_an_application_that_lost_its_disk_is_restored_and_one_that_is_ahead_waits():
    disks = defaultdict(list)
    simulator = Simulator(app=lambda node: OnDisk(disks[node]), epoch_heights=3, keep_heights=0)
    grow(simulator, 3)
    simulator.run_until(lambda: simulator.statistics(0).floor > 1)
    simulator.crash(1)
    grow(simulator, 1)
    disks[0], disks[1] = [], list(disks[2])
    ahead = disks[1][-1][0]
    assert simulator.statistics(1).height < ahead
    simulator.restart(0)
    simulator.restart(1)
    grow(simulator, 1)
    assert simulator.application(0).restored
    assert simulator.application(1).executed[0] == ahead + 1
    assert {simulator.application(node).total for node in range(4)} == {carried(simulator)}


def test_a_slow_application_slows_its_submitters_and_never_its_consensus():
    simulator, lags = Simulator(app=lambda node: Counter(), app_seconds=1), []
    for number in range(60):
        simulator.submit(b"%d" % number)
        simulator.run(0.1)
        now = simulator.statistics(0)
        lags.append(now.height - now.executed_height)
    assert len(simulator.delivered()) < 40
    assert 16 < max(lags) < 24
    simulator.settle()
    assert len(simulator.delivered()) == 60


def with_a_bug(mended, **options):
    def make(node):
        return Counter(buggy=node == 3 and not mended)

    return Simulator(app=make, adversaries={3: Adversary()}, **options)


@pytest.mark.parametrize("loss", [0, 0.3])
def test_a_wrong_node_is_caught_at_that_height_and_goes_on_ordering(loss):
    simulator = with_a_bug([], loss=loss)
    grow(simulator, 2)
    simulator.submit(b"bug")
    assert simulator.result(b"bug").data == b"13"
    simulator.run_until(lambda: simulator.statistics(3).diverged_at)
    simulator.crash(0)
    grow(simulator, 2)
    assert [simulator.statistics(node).diverged_at for node in range(4)] == [None] * 3 + [3]
    assert simulator.application(3).executed == [1, 2, 3]
    assert simulator.faults == []


def test_a_wrong_result_is_caught_at_its_height_by_a_node_that_catches_up_on_closed_epochs():
    class Garbles(Counter):
        def execute(self, block):
            outcome = super().execute(block)
            return Outcome([b"?"], outcome.state_hash) if block.height == 1 else outcome

    simulator = Simulator(
        app=lambda node: Garbles() if node == 3 else Counter(),
        adversaries={3: Adversary()},
        epoch_heights=2,
    )
    simulator.crash(3)
    grow(simulator, 3)
    simulator.restart(3)
    simulator.run(5)
    assert simulator.statistics(3).diverged_at == 1


def test_a_node_that_is_caught_late_never_signs_what_its_peers_had_not_confirmed():
    disks, votes = defaultdict(list), []

    def lose_the_first_claims(packet):
        if (packet.sender, packet.kind) == (3, "OutcomeVote"):
            votes.append(packet)
        is_lost = packet.kind == "OutcomeClaim" and len(disks[3]) < 2
        return None if is_lost else 0.01

    simulator = Simulator(
        app=lambda node: OnDisk(disks[node], buggy=node == 3),
        adversaries={3: Adversary()},
        scheduler=lose_the_first_claims,
    )
    simulator.submit(b"bug")
    simulator.settle()
    simulator.submit(b"next")
    simulator.run_until(lambda: simulator.statistics(3).diverged_at == 2)
    simulator.settle()
    disks[3] = list(disks[0])
    simulator.restart(3)
    grow(simulator, 1)
    simulator.run_until(lambda: not simulator.statistics(3).diverged_at)
    simulator.result(b"bug")
    assert votes == []


def test_a_caught_node_signs_no_outcome_even_after_a_restart_until_it_is_mended():
    votes = []

    def watch(packet):
        if (packet.sender, packet.kind) == (3, "OutcomeVote"):
            votes.append(packet)
        return 0.01

    simulator = with_a_bug(mended := [], scheduler=watch)
    simulator.submit(b"bug")
    simulator.run_until(lambda: simulator.statistics(3).diverged_at)
    simulator.result(b"bug", 0)
    simulator.restart(3)
    simulator.result(b"bug", 1)
    simulator.run(1)
    assert (votes, simulator.statistics(3).diverged_at) == ([], 1)
    mended.append(True)
    simulator.restart(3)
    simulator.run(1)
    simulator.crash(0)
    simulator.crash(1)
    assert simulator.result(b"bug", 2).data == b"3"
    assert simulator.statistics(3).diverged_at is None


@pytest.mark.parametrize(
    ("options", "violated"), [({"buggy": True}, "same outcomes"), ({"fragile": True}, "execution")]
)
def test_the_simulator_fails_an_application_that_differs_or_raises(options, violated):
    simulator = Simulator(app=lambda node: Counter(**options) if node == 2 else Counter())
    simulator.submit(b"bug")
    with pytest.raises(SimulationError) as raised:
        simulator.settle()
    assert raised.value.violated == violated
    assert (raised.value.__cause__ is not None) == (violated == "execution")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"app": Counter()}, "each node's own application"),
        ({"app": lambda node: Counter(), "snapshot": lambda node, block: b""}, "not both"),
        ({"keep_heights": 0}, "needs app"),
    ],
)
def test_a_misplaced_option_of_the_application_is_named(options, message):
    with pytest.raises(ConfigError, match=message):
        Simulator(**options)


def test_the_checker_catches_an_executor_that_repeats_a_block(monkeypatch):
    execute = executor.Executor._execute

    async def twice(self, block):
        await execute(self, block)
        await execute(self, block)

    monkeypatch.setattr(executor.Executor, "_execute", twice)
    with pytest.raises(SimulationError, match="executes height 1 after 1"):
        grow(Simulator(app=lambda node: Counter()), 1)


def test_an_application_replaces_a_member_and_old_results_verify_under_the_new_ones():
    class Governed(Counter):
        def execute(self, block):
            outcome = super().execute(block)
            return Outcome(outcome.results, outcome.state_hash, successor if self.total else None)

    simulator = Simulator(app=lambda node: Governed())
    successor = simulator.operators.successor([0, 1, 2, 4])
    simulator.submit(b"vote")
    simulator.run_until(lambda: simulator.operators.cluster == successor)
    grow(simulator, 2)
    simulator.crash(0)
    simulator.crash(1)
    result = simulator.result(b"vote", 4)
    assert result.data == b"4"
    assert all(qofab.verify_result(c, b"vote", result) for c in (simulator.cluster, successor))


def test_a_replica_refuses_the_outcome_of_a_block_that_it_has_not_made():
    cluster, [key] = qofab.generate_cluster(1)
    with pytest.raises(UsageError, match="no block of height 1"):
        qofab.Replica(cluster, key, MemoryStore()).handle_all(
            [Start(), Executed(1, Outcome([], b""))]
        )


@pytest.mark.parametrize("seed", range(5))
def test_each_nonce_is_taken_once_in_any_order_within_the_window(seed):
    random, nonces, sorted_nonces = Random(seed), qofab.Nonces(16), qofab.Nonces(16)
    sent = sorted(range(200), key=lambda number: number + random.uniform(0, 16))
    for at, number in enumerate(sent):
        assert nonces.take(b"alice", 1000 * number)
        assert not nonces.take(b"alice", 1000 * random.choice(sent[: at + 1]))
        assert sorted_nonces.take(b"alice", 1000 * at)
        nonces = qofab.Nonces.from_bytes(bytes(nonces))
    assert bytes(nonces) == bytes(sorted_nonces)
    assert len(bytes(nonces)) < 16 * 8 + 32
    assert [nonces.take(b"alice", 1), nonces.take(b"bob", 1)] == [False, True]
    assert not any(nonces.take(b"bob", each) for each in (-1, 2**64, "2", None))
    with pytest.raises(FormatError):
        qofab.Nonces.from_bytes(bytes(nonces)[:-1])
