"""Every script in examples/ runs by itself, checks its own outcome and ends."""

import ast
import re
import runpy
import subprocess
import sys
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from qofab.events import Block, Deliver

EXAMPLES = Path(__file__).parents[1] / "examples"
NAMES = sorted(path.name for path in EXAMPLES.glob("*.py"))


@cache
def run(name, *options):
    with TemporaryDirectory() as folder:
        command = [sys.executable, *options, EXAMPLES / name]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


@pytest.mark.parametrize("name", NAMES)
def test_the_example_ends_well(name):
    assert run(name).stdout


@pytest.mark.parametrize("name", NAMES)
def test_the_example_imports_only_public_names(name):
    nodes = list(ast.walk(ast.parse((EXAMPLES / name).read_text())))
    imported = [node.name for node in nodes if isinstance(node, ast.alias)]
    imported += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    assert [each for each in imported if re.search(r"(^|\.)_[^_]", each)] == []


def test_the_chain_resumes_and_applies_each_transfer_once():
    output = run("chain.py").stdout
    killed, resumed = re.findall(r"height (\d+), after (\d+) transfers", output)
    assert 0 < int(killed[0]) < int(resumed[0])
    assert 10 <= int(killed[1]) <= 20
    assert int(resumed[1]) == 30
    balances = [100, 100, 100]
    for i in set(range(30)) - {20}:
        balances[i % 3] -= i % 7
        balances[(i + 1) % 3] += i % 7
    assert f"balances {balances}, 1 rejected" in output


def test_the_chain_runs_no_transfer_twice_when_it_is_delivered_again(tmp_path):
    chain = runpy.run_path(EXAMPLES / "chain.py")

    def results(*payloads):
        bank = chain["Bank"](tmp_path / "state.json")
        outcome = bank.execute(Block(Deliver(1, payloads, (len(payloads),), bytes(32))))
        bank.commit()
        return [each == b"paid" for each in outcome.results], bank.balances

    paid, too_much, income = map(chain["sign"], [(0, 1, 10, 0), (2, 1, 120, 0), (1, 2, 50, 0)])
    assert results(paid, too_much, income) == ([True, False, True], [90, 60, 150])
    assert results(paid, too_much, income) == ([False] * 3, [90, 60, 150])
    no_payee, forged = chain["sign"]((0, 9, 10, 2)), paid[:-1] + b"\1"
    assert results(no_payee, forged, b"") == ([False] * 3, [90, 60, 150])


def test_the_papers_example_delivers_its_cycle_in_the_second_round():
    assert run("paper_example.py").stdout.splitlines() == [
        "Bcch: the lists are [b,c,a] [c,a,b] [a,b,c] []",
        "Vbc: round 1 decides the cut [3, 2, 1, 0]",
        "Vbc: round 2 decides the cut [3, 3, 3, 0]",
        "Orderer: [b,c,a] [c,a] [a] [] delivers nothing",
        "Orderer: [] [b] [b,c] [] delivers the fair set [a,b,c]",
    ]


def test_a_bare_replica_loads_no_trio():
    done = run("bare_replica.py", "-X", "importtime")
    modules = set(re.findall(r"\| +([\w.]+)$", done.stderr, re.MULTILINE))
    assert "qofab.replica" in modules
    assert "trio" not in modules
    assert done.stdout.startswith("4 nodes delivered 100 payloads in the order sent")


def test_the_whole_chain_gives_the_right_balance_in_spite_of_a_bug_pruning_and_a_change():
    output = run("whole_chain").stdout
    assert "three sealed orders: filled replayed expired" in output
    assert re.search("validator 3 has stopped executing.* of height 1 differs", output)
    assert "its replacement has the snapshot" in output
    books, asked, followed = re.findall(r"(\d{5,6}), \D*(\d{5,6})", output)
    assert books == asked == followed != ("100000", "100000")
    assert len((EXAMPLES / "whole_chain" / "exchange.py").read_text().splitlines()) < 200
