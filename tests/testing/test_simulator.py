import pytest
from sweeps import first

from qofab.cli import main
from qofab.errors import ConfigError
from qofab.testing import Adversary, SimulationError, Simulator
from qofab.testing.adversaries import EquivocatingSender, FrontRunner, Silent
from qofab.testing.clients import steady_client


def run(seed):
    sim = Simulator(seed=seed, delay=(0.01, 0.2), loss=0.1, repeats=0.1, reorder=True)
    steady_client(sim, 20)
    sim.settle()
    return sim.keys, sim.now, sim.deliveries(), sim.receive_order(1)


def test_one_seed_reproduces_a_run_with_its_keys():
    assert run(7) == run(7)
    assert all(ours != theirs for ours, theirs in zip(run(7), run(8), strict=True))


def test_a_failure_names_the_seed_and_what_is_pending():
    sim = Simulator(seed=41)
    sim.network.partition([0, 1])
    sim.submit(b"stuck")
    with pytest.raises(SimulationError, match=r"(?s)seed 41.*node 3: running.*1 pending b'stuck'"):
        sim.settle(10)


def test_an_application_sees_each_delivery_on_each_node():
    totals = [0] * 4

    def apply(node, delivery):
        totals[node] += sum(map(int, delivery.payloads))

    sim = Simulator(on_deliver=apply, validate=bytes.isdigit)
    sim.submit(b"1", b"20", b"x")
    sim.settle()
    assert totals == [21] * 4
    assert [refused.reason for _, refused in sim.refusals] == ["invalid"] * 4


def test_a_one_way_partition_cuts_one_way():
    sim = Simulator()
    sim.network.partition([3], one_way=True)
    sim.submit(b"heard")
    sim.submit(b"unheard", to=[3])
    sim.run(10)
    assert sim.delivered(3) == [b"heard"]


def test_a_paused_node_does_nothing_until_it_resumes():
    sim = Simulator()
    sim.pause(2)
    sim.submit(b"a")
    sim.settle()
    assert (sim.delivered(1), sim.delivered(2)) == ([b"a"], [])
    sim.resume(2)
    sim.settle()
    assert sim.delivered(2) == [b"a"]


def test_delays_come_from_a_table_of_round_trips(tmp_path):
    table = tmp_path / "trips.csv"
    table.write_text("src,dst,rtt_avg_ms\neast,west,200\n")
    sim = Simulator(2, delay=table)
    sim.submit(b"a")
    sim.settle()
    # Of two nodes, each certifies the other's batch at once, and waits `round_delay` for its own.
    assert sim.latency(b"a") == pytest.approx(5 * 0.1 + 0.05, rel=0.03)


def test_a_users_own_adversary_runs_a_faulty_node():
    class Mumbler(Adversary):
        def send(self, to, frame):
            super().send(to, frame[:-1])

    sim = Simulator(adversaries={2: Mumbler()})
    sim.submit(b"a")
    sim.settle()
    assert [(fault.node, fault.kind) for fault in sim.faults] == [(2, "malformed")]


def test_an_equivocating_sender_is_caught_with_evidence():
    sim = Simulator(adversaries={2: EquivocatingSender()})
    steady_client(sim, 10)
    sim.settle()
    assert (2, "equivocation") in [(fault.node, fault.kind) for fault in sim.faults]


def test_a_front_runner_loses_to_a_payload_that_all_correct_nodes_had_first():
    sim = Simulator(adversaries={0: FrontRunner()})
    sim.submit(b"victim")
    sim.run(2)
    assert sim.fair_sets() == [[b"victim"], [b"ahead of victim"]]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"adversaries": {0: Silent(), 1: Silent()}}, "more than f"),
        ({"adversaries": {0: Silent}}, "objects"),
        ({"loss": 30}, "probabilities"),
        ({"delay": (2, 1)}, "delay must be"),
    ],
)
def test_impossible_arguments_are_named(arguments, cause):
    with pytest.raises(ConfigError, match=cause):
        Simulator(**arguments)


@pytest.mark.parametrize("start", first(1, [0, 10]))
def test_a_fixed_sample_of_seeds_has_no_violation(start, capsys):
    assert main(["simulate", "--seed", str(start), "--seeds", "10"]) == 0
    printed = capsys.readouterr()
    assert "10 of 10 seeds passed" in printed.out
    assert "10/10 seeds" in printed.err


def test_the_command_reports_a_violation_and_how_to_repeat_it(monkeypatch, capsys):
    monkeypatch.setattr("qofab.ordering._rounds.RoundStarter.advance", lambda self: None)
    assert main(["simulate", "--seed", "1"]) == 1
    assert "to repeat it: qofab simulate --seed 1" in capsys.readouterr().out
