import json
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

from qofab.testing import Simulator
from qofab.testing.adversaries import FrontRunner

ROOT = Path(__file__).parent.parent


def script(path, *arguments):
    command = [sys.executable, ROOT / path, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def benchmark(*arguments):
    return script("benchmarks/fairness.py", *arguments)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fairness") / "counts.json"
    scenarios = "--scenarios", "front-run", "planted cycle", "faster path", "blind bet"
    result = benchmark("--nodes", 4, "--rates", 100, "--seconds", 1, *scenarios, "--save", path)
    assert result.returncode == 0, result.stderr
    return path, result.stdout


@pytest.fixture(scope="module")
def rows(saved):
    return {(row["scenario"], row["order"]): row for row in json.loads(saved[0].read_text())}


@pytest.fixture
def fairness_run(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return import_module("fairness_run")


def test_the_benchmark_tells_the_orders_and_the_attacks_apart(saved, rows):
    stream, paper = rows["front-run", "stream"], rows["front-run", "paper"]
    assert stream["races"] == rows["front-run", "leader"]["races"] > 5
    assert stream["won"] < min(paper["won"], rows["front-run", "leader"]["won"])
    assert stream["won"] < rows["planted cycle", "stream"]["won"]
    assert stream["outrun"] == 0 < rows["faster path", "stream"]["outrun_won"]
    assert stream["longest_set"] < paper["longest_set"]
    assert f"| front-run | paper | 4 | {paper['won']}/{paper['races']} |" in saved[1]


@pytest.mark.parametrize("attack", ["planted cycle", "faster path"])
def test_an_attack_that_beats_plain_payloads_wins_no_race_against_sealed_ones(rows, attack):
    plain, sealed = rows[attack, "stream"], rows[attack, "sealed"]
    assert plain["won"] > 0 == sealed["won"]
    assert sealed["races"] == plain["races"]
    assert sealed["payloads"] == plain["payloads"], "every answer was still sent and executed"


def test_a_blind_bet_gets_ahead_of_an_envelope(rows):
    blind = rows["blind bet", "sealed"]
    assert blind["won"] > 0
    assert blind["reaction"] == pytest.approx(rows["faster path", "stream"]["reaction"])


def test_an_answer_in_a_cycle_of_its_own_makes_a_fair_set_of_four(fairness_run):
    *_, row = fairness_run.run({"a": {"a": 0.01}}, "own cycle", "stream", 4, 4, 0.5, seed=0)
    assert row["longest_set"] >= 4


def test_all_that_is_due_is_delivered_with_f_nodes_down(fairness_run):
    (row,) = fairness_run.run({"a": {"a": 0.1}}, "f down", "stream", 4, 10, 2.5, seed=0)
    assert row["on_time"] == row["due"] > 0


def test_saved_counts_can_be_drawn(saved, tmp_path):
    pytest.importorskip("matplotlib")
    result = benchmark("--load", saved[0], "--plot", tmp_path / "plot.png")
    assert result.stdout == saved[1]
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_benchmark_runs_over_a_table_of_latencies(tmp_path):
    (tmp_path / "far.csv").write_text("src,dst,rtt_avg_ms\na,a,1000\n")
    cell = "--nodes", 4, "--rates", 10, "--seconds", 1, "--scenarios", "no faults"
    cell += "--orders", "stream"
    tables = benchmark(*cell, "--latencies", tmp_path / "far.csv").stdout
    median_seconds = float(tables.split("|")[-2])
    assert median_seconds > 3
    assert "cannot read" in benchmark("--latencies", tmp_path / "absent.csv").stderr


def test_a_race_is_won_by_the_order_of_execution_and_not_by_a_shared_fair_set(fairness_run):
    answers = {"V": "v", "W": "w", "X": "x", "Y": "yz"}
    counts = fairness_run.count_races(answers, ["VvWwXxYyz", "VvWwxXyYz"], "VvwWxXYyz")
    assert counts == {"races": 4, "won": 2, "outrun": 2, "outrun_won": 1}
    assert fairness_run.count_ties(answers, ["Vv", "w", "W", "xXYy", "z"]) == 3


def test_a_front_runner_relays_nothing():
    simulator = Simulator(4, adversaries={3: FrontRunner(hold_back=60)})
    simulator.submit(b"victim")
    simulator.pause(0)
    simulator.run(10)
    assert simulator.delivered() == []
    simulator.resume(0)
    simulator.settle()
    assert sorted(simulator.delivered()) == [b"ahead of victim", b"victim"]


def test_a_sandwich_pays_on_a_faster_path_until_trades_are_sealed():
    output = script("examples/exchange.py").stdout
    lines = re.findall(r"(.+): .* ([+-][\d,]+) dollars", output)
    profit = {order: int(dollars.replace(",", "")) for order, dollars in lines}
    assert profit["leader-chosen order"] > 0 > profit["fair order"]
    assert profit["fair order, faster path"] > 0 > profit["sealed, faster path"]
    assert profit["sealed, blind bets, all are purchases"] > 0
    assert profit["sealed, blind bets, half are purchases"] < profit["fair order, faster path"] / 10
