import json
import os
import re
import signal
import subprocess

import pytest
from cli_processes import PATIENCE, QOFAB, eventually
from sweeps import first, long

from qofab.cli import main

SHORT = ["bench", "--warm-up", "0", "--seconds", "0.3"]


@pytest.mark.parametrize("nodes", [2, long(4)])
def test_it_measures_real_processes_against_the_unfair_baseline(nodes, capsys):
    assert main([*SHORT, "--nodes", str(nodes), "--window", "500", "--json"]) == 0
    fair, unfair = json.loads(capsys.readouterr().out)
    assert (fair["plan"]["fair"], unfair["plan"]["fair"]) == (True, False)
    assert unfair["ratio"] == unfair["payloads_a_second"] / fair["payloads_a_second"]
    assert 0 < fair["median_ms"] <= fair["p99_ms"]
    assert fair["cpu_verifications"] == pytest.approx(fair["cpu_us"] / fair["verification_us"])
    assert fair["bytes_a_payload"] > (nodes - 1) * 32
    assert fair["displacement"] > 0


@pytest.mark.parametrize("nodes", [2, long(4)])
def test_clients_in_a_process_of_their_own_go_through_the_gateways(nodes, capsys):
    flags = ["--nodes", str(nodes), "--window", "500", "--gateways", "--compare", "--json"]
    assert main([*SHORT, *flags]) == 0
    [row] = json.loads(capsys.readouterr().out)
    assert row["plan"]["gateways"] and row["payloads_a_second"] > 0
    assert 0 < row["median_ms"] <= row["p99_ms"]
    assert row["displacement"] > 0


@pytest.mark.parametrize(
    "flags",
    [
        "--sealed --gateways",
        "--wallets 8",
        "--wallets 8 --over stream --sealed",
        long("--wallets 8 --over http-twice"),
    ],
)
def test_clients_that_seal_and_separate_wallets_count_beside_the_node(flags, capsys):
    common = "--nodes 1 --window 256 --compare --json"
    assert main([*SHORT, *flags.split(), *common.split()]) == 0
    [row] = json.loads(capsys.readouterr().out)
    assert row["plan"]["gateways"] and row["payloads_a_second"] > 0
    assert row["cpu_us"] > row["node_cpu_us"] + row["verification_us"]


def test_a_sealed_run_gives_the_cost_of_an_envelope(capsys):
    flags = ["--sealed", "--nodes", "2", "--payloads", "100", "--opening-threads", "1", "--compare"]
    assert main(["bench", *flags]) == 0
    cost = re.search(r"costs a node ([\d.]+) verifs", capsys.readouterr().out)
    assert float(cost[1]) > 2  # The check of its signature and two multiplications, at the least.


def test_several_runs_give_one_row_a_case_and_overload_doubles_the_rate(capsys):
    flags = ["--nodes", "1", "--window", "500", "--runs", "2", "--compare", "overload", "--json"]
    assert main([*SHORT, *flags]) == 0
    usual, overload = json.loads(capsys.readouterr().out)
    assert (usual["case"], usual["ratio"], overload["case"]) == ("main", 1, "overload")
    assert overload["plan"]["rate"] == 2 * usual["payloads_a_second"]


def test_it_prints_a_table_at_a_fixed_rate(capsys):
    assert main([*SHORT, "--nodes", "1", "--rate", "2000", "--store", "sqlite", "--compare"]) == 0
    header, row, *_ = capsys.readouterr().out.splitlines()
    assert (header.split()[:2], row.split()[0]) == (["case", "payloads/s"], "main")


@pytest.mark.parametrize("flags", [["--size", "3"], ["--down", "2"], ["--runs", "0"]])
def test_an_impossible_run_is_named(flags, capsys):
    assert main(["bench", *flags]) == 1
    assert flags[0][2:] in capsys.readouterr().err


@pytest.mark.parametrize("stop", first(2, [signal.SIGINT, signal.SIGTERM, signal.SIGHUP]))
def test_a_run_that_is_stopped_leaves_no_file_and_no_traceback(tmp_path, stop):
    with subprocess.Popen(
        [*QOFAB, "bench", "--nodes", "1", "--rate", "100", "--store", "sqlite", "--seconds", "60"],
        stderr=subprocess.PIPE,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(stop, signal.SIG_DFL),
    ) as process:
        eventually(lambda: any(tmp_path.glob("qofab-bench-*/node0.db")))
        process.send_signal(stop)
        _, said = process.communicate(timeout=PATIENCE)
    assert (process.returncode, said) == (128 + stop, b"")
    assert list(tmp_path.iterdir()) == []
