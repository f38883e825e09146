"""`qofab audit` and `qofab explain`."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from audit_stores import Forgery, id_of, ordered_run, simulator
from sweeps import spread

import qofab
from qofab.cli import main
from qofab.testing.adversaries import Silent


@pytest.fixture(autouse=True)
def in_a_new_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(capsys):
    def command(*words, status=0):
        assert main(words) == status
        out, err = capsys.readouterr()
        assert not (out and err)
        return out + err

    return command


def save(run):
    qofab.save_cluster(run.cluster, "cluster.toml")
    Forgery(run.store(0).writes).save("node0.db")
    return run


def save_cycle(orders=("bca", "cab", "abc", "")):
    return save(ordered_run(orders, adversaries={3: Silent()}))


def test_audit_prints_the_digest_and_changes_nothing(command):
    run, before = save_cycle(), Path("node0.db").read_bytes()
    output = command("audit", "cluster.toml", "node0.db")
    assert f"digest     {run.deliveries()[-1].digest.hex()}\npassed" in output
    assert "behind" not in output
    assert Path("node0.db").read_bytes() == before


def test_audit_tells_a_forgery_from_lag(command):
    run = save(ordered_run(["", "ab", "ab", "ab"]))
    forgery = Forgery(run.store(0).writes)
    forgery.deliveries.clear()
    forgery.save("cut.db")
    assert "\nFAILED at height 1: " in command("audit", "cluster.toml", "cut.db", status=1)
    forgery.mend()
    forgery.save("late.db")
    assert "\nbehind: " in command("audit", "cluster.toml", "late.db")


def test_progress_is_shown_on_a_terminal():
    save_cycle()
    ours, theirs = os.openpty()
    with open(ours, "rb", buffering=0) as screen, open(theirs, "wb") as terminal:
        words = [sys.executable, "-m", "qofab", "audit", "cluster.toml", "node0.db"]
        subprocess.run(words, stdout=subprocess.DEVNULL, stderr=terminal, check=True, timeout=120)
        os.write(theirs, b"so that the read never waits")
        assert b"] round 1 of " in screen.read(4096)


STOPPED_AT_THE_TEMPORARY_STORE = """
import signal, sys
from qofab.cli import main

def stop(event, arguments):
    if event == "sqlite3.connect" and "qofab-audit-" in str(arguments[0]):
        signal.raise_signal(int(sys.argv[1]))

signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
sys.addaudithook(stop)
sys.exit(main(sys.argv[2:]))
"""


@pytest.fixture(scope="module")
def more_ids_than_memory_holds():
    run = simulator(1)
    run.submit(*(b"%d" % index for index in range(36_000)))
    run.settle()
    return run


@spread(
    words=[["audit"], ["explain", "0", "1"]], stop=[signal.SIGINT, signal.SIGTERM, signal.SIGHUP]
)
def test_a_command_that_is_stopped_removes_its_temporary_store(
    tmp_path, more_ids_than_memory_holds, words, stop
):
    temporary = tmp_path / "temporary"
    save(more_ids_than_memory_holds)
    temporary.mkdir()
    name, *pair = words
    program = [sys.executable, "-c", STOPPED_AT_THE_TEMPORARY_STORE]
    done = subprocess.run(
        [*program, f"{stop:d}", name, "cluster.toml", "node0.db", *pair],
        env=os.environ | {"TMPDIR": str(temporary)},
        capture_output=True,
        timeout=120,
    )
    assert (done.returncode, done.stderr) == (128 + stop, b"")
    assert list(temporary.iterdir()) == []


@pytest.mark.parametrize("words", [["audit"], ["explain", "a", "b"]])
def test_a_wrong_cluster_or_store_is_named(command, words):
    save_cycle()
    qofab.save_cluster(qofab.generate_cluster(4)[0], "other.toml")
    name, *pair = words
    assert "another cluster" in command(name, "other.toml", "node0.db", *pair, status=1)
    assert "there is no store at" in command(name, "cluster.toml", "none.db", *pair, status=1)
    assert "not a qofab store" in command(name, "cluster.toml", "other.toml", *pair, status=1)
    assert not Path("none.db").exists()


def test_payloads_are_given_as_text_base64_or_ids(command):
    save(ordered_run(["ab"] * 4))
    start = "explain", "cluster.toml", "node0.db"
    output = command(*start, "b", "a")
    assert output.startswith("B came before A, in an earlier fair set.\n  B = 'a': round 1")
    assert "It bound B before A, whoever is faulty." in " ".join(output.split())
    assert "No cycle" in output
    assert command(*start, "--base64", "Yg==", "YQ==") == output
    assert command(*start, "--id", id_of(b"b").hex(), id_of(b"a").hex()) == output
    assert "is not base64" in command(*start, "--base64", "b", "a", status=1)
    assert "is not hex" in command(*start, "--id", "x", "y", status=1)
    assert "b'z' is not delivered" in command(*start, "a", "z", status=1)


def test_a_cycle_is_written_as_dot_with_its_labels_escaped(command):
    save_cycle(['b"\x1b', '"\x1bb', '\x1bb"', ""])
    words = "explain", "cluster.toml", "node0.db", "b", '"', "--dot"
    output, dot = command(*words, "cycle.dot"), Path("cycle.dot").read_text()
    b, quote, escape = (id_of(payload).hex() for payload in (b"b", b'"', b"\x1b"))
    assert "\x1b" not in output + dot
    assert set(re.findall(r'label="((?:[^"\\]|\\.)*)", ', dot)) == {"'b'", "'\\\"'", r"'\\x1b'"}
    edges = re.findall(r'"(\w+)" -> "(\w+)" \[label="2 to 1"\];', dot)
    assert set(edges) == {(b, quote), (quote, escape), (escape, b)}
    assert "exists already" in command(*words, "node0.db", status=1)


def test_the_manual_shows_what_the_commands_print(command):
    page = (Path(__file__).parents[2] / "docs" / "audit.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), {})
    sessions = re.findall(r"```console\n\$ qofab (.*?)\n(.*?)```", page, re.DOTALL)
    assert len(sessions) == 2
    for words, output in sessions:
        assert command(*words.split()) == output
