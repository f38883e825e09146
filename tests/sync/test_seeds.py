"""Seeds with snapshots, pruning and joins, and planted bugs that their checkers must catch."""

import pytest

from qofab._sync import download, pruner
from qofab._sync.snapshot_store import Piece, piece_key
from qofab.testing import SimulationError, Simulator
from qofab.testing._scenarios.history import HistoryScenario


@pytest.mark.parametrize("seed", (0, 4))
def test_the_seed_is_clean(seed):
    HistoryScenario(seed).run()


@pytest.mark.long
def test_a_sleeper_that_knows_only_a_liar_comes_back_with_a_newer_file():
    scenario = HistoryScenario(107)
    scenario.run()
    assert "a newer file for node 3" in str(scenario)


def pruning_cluster(remember_epochs=1):
    """Node 3 sleeps while the others prune. Returns the heights at which it joins, too."""
    joined = []

    def snapshot(node, block):
        simulator.prune(node, block.height + 1)
        return block.delivery.digest

    simulator = Simulator(
        epoch_heights=2,
        remember_epochs=remember_epochs,
        snapshot=snapshot,
        on_snapshot=lambda node, found: joined.append((node, found.height, found.read())),
    )
    simulator.crash(3)
    for payload in (b"a", b"b"):
        simulator.submit(payload, to=[0])
        simulator.settle()
    simulator.run(4)
    simulator.restart(3)
    return simulator, joined


def test_a_sleeper_joins_and_a_payload_comes_again_only_after_the_window():
    simulator, joined = pruning_cluster()
    simulator.run_until(lambda: joined)
    assert joined == [(3, 4, simulator.deliveries()[3].digest)]
    simulator.submit(b"a", b"b")
    simulator.run(2)
    assert simulator.delivered(3) == [b"a", b"b", b"a"]


def test_a_joiner_keeps_its_window_through_an_epoch_of_one_empty_block():
    simulator, joined = pruning_cluster()
    simulator.crash(3)
    simulator.operators.approve(successor := simulator.operators.successor(), [0, 1, 2])
    simulator._applications._state = None
    simulator.run_until(lambda: simulator.operators.cluster == successor)
    simulator.restart(3)
    simulator.run_until(lambda: joined and simulator.statistics(3).epoch == 3)
    key = b"h/window/" + (3).to_bytes(8)
    assert simulator.store(3).get(key) == simulator.store(0).get(key)


def test_the_checkers_catch_a_node_that_prunes_unasked(monkeypatch):
    monkeypatch.setattr(Simulator, "prune", lambda self, node, height: None)
    always = property(lambda self: 99, lambda self, height: None)
    monkeypatch.setattr(pruner.Pruner, "released", always, raising=False)
    with pytest.raises(SimulationError, match="has not released"):
        pruning_cluster()


def test_the_checkers_catch_a_false_snapshot(monkeypatch):
    take = download.Download.receive

    def spoil(self, peer, answer):
        take(self, peer, answer)
        self._pieces._outbox.journal.put(piece_key(self.serial, 0), Piece(bytes(32), b"false"))

    monkeypatch.setattr(download.Download, "receive", spoil)
    simulator, _ = pruning_cluster()
    with pytest.raises(SimulationError, match="no correct node saved"):
        simulator.run(5)


def test_the_checkers_catch_a_window_that_is_too_short(monkeypatch):
    monkeypatch.setattr(
        "qofab._ledger.lineage.next_window", lambda before, cluster, first: (first,)
    )
    simulator, _ = pruning_cluster()
    simulator.submit(b"b")
    with pytest.raises(SimulationError, match="no duplication"):
        simulator.run(5)


@pytest.mark.parametrize("larger", [3, None])
def test_the_checkers_know_that_a_larger_window_brings_nothing_back(larger):
    simulator = Simulator(1, epoch_heights=2, remember_epochs=0)
    simulator.submit(b"again")
    simulator.settle()
    simulator.operators.approve(simulator.operators.successor(remember_epochs=larger))
    simulator.settle()
    simulator.submit(b"again")
    simulator.run(1)
    assert simulator.delivered() == [b"again"] * 2
