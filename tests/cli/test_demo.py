import os
import signal
import subprocess
from contextlib import contextmanager

import attrs
import pytest
from cli_processes import PATIENCE, QOFAB, eventually

import qofab
from qofab._base.ids import ids_of
from qofab.cli import main
from qofab.cli._demo.cluster import Record
from qofab.cli._demo.input import from_file
from qofab.cli._demo.report import report
from qofab.events import Deliver


@contextmanager
def demo(folder, *arguments):
    """The demo's own files go in `folder`, which is how its nodes are recognised."""
    with subprocess.Popen(
        [*QOFAB, "demo", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"TMPDIR": str(folder)},
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def nodes_in(folder):
    listing = subprocess.check_output(["ps", "-Aww", "-o", "pid=,args="], text=True)
    return [int(line.split()[0]) for line in listing.splitlines() if f"{folder}/qofab-" in line]


def test_the_demo_orders_a_file_with_one_node_killed(tmp_path):
    file = tmp_path / "payloads.txt"
    file.write_text("".join(f"\x1b[2Jtrade {at % 3000}\r\n" for at in range(3002)), "utf-16")
    with demo(tmp_path, file) as process:
        said, _ = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, said
    assert "line 3001 and 1 more: a repeat" in said
    assert "Killed node 3" in said and "3,000 payloads in" in said
    assert said.count("\nok  ") == 4
    assert "\\x1b[2Jtrade" in said and "\x1b" not in said
    assert nodes_in(tmp_path) == [] and list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=["Ctrl-C", "killed"])
def test_a_demo_that_is_stopped_leaves_no_process(tmp_path, stop):
    with demo(tmp_path) as process:
        eventually(lambda: len(nodes_in(tmp_path)) == 4)
        process.send_signal(stop)
        said, _ = process.communicate(timeout=PATIENCE)
    if stop == signal.SIGINT:
        assert process.returncode == 130 and "Traceback" not in said
        assert nodes_in(tmp_path) == [] and list(tmp_path.iterdir()) == []
    eventually(lambda: nodes_in(tmp_path) == [])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", " \t\n\n"])
def test_a_payload_file_reads_the_same_however_it_was_saved(tmp_path, encoding, end):
    (tmp_path / "file").write_bytes(end.join(["buy 1", "sell 2 €", ""]).encode(encoding))
    assert from_file(tmp_path / "file", 100) == ([b"buy 1", "sell 2 €".encode()], [])


def test_each_unusual_line_is_named(tmp_path):
    (tmp_path / "file").write_bytes(b"# title\na\n123456\ncaf\xe9\na\n")
    payloads, notes = from_file(tmp_path / "file", 5)
    assert payloads == [b"a", b"caf\xe9"]
    starts = ["line 1: left out as a comment", "line 3: left out as too large", "line 4: not UTF-8"]
    for note, start in zip(notes, [*starts, "line 5: a repeat"], strict=True):
        assert note.startswith(start)


def test_a_file_without_payloads_is_an_error(tmp_path, capsys):
    (tmp_path / "file").write_text("\n \n")
    assert main(["demo", str(tmp_path / "file")]) == 1
    assert "holds no payload" in capsys.readouterr().err


def record(*payloads):
    delivery = Deliver(1, payloads, tuple(range(1, len(payloads) + 1)), bytes(32))
    return Record([delivery], len(payloads), ids_of([b"a", b"b"]))


GOOD = record(b"a", b"b")
OTHER_DIGEST = attrs.evolve(GOOD, deliveries=[attrs.evolve(GOOD.deliveries[0], digest=b"other")])


@pytest.mark.parametrize(
    ("records", "failure"),
    [
        ([GOOD] * 4, None),
        ([GOOD, GOOD, OTHER_DIGEST, GOOD], "the survivors' digests or deliveries differ"),
        ([GOOD, GOOD, GOOD, record(b"b")], "node 3 delivered something else"),
        ([record(b"a")] * 4, "a payload was lost"),
        ([record(b"a", b"b", b"b")] * 4, "a payload was lost, repeated"),
        ([record(b"b", b"a")] * 4, "payloads #1 and #2 broke the fairness promise"),
    ],
)
def test_each_check_can_fail(records, failure, capsys):
    cluster, _ = qofab.generate_cluster(4, seed=1)
    assert report(cluster, [b"a", b"b"], records) == (failure is None)
    assert (f"FAILED  {failure}" if failure else "ok") in capsys.readouterr().out
