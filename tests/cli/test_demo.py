import os
import signal
import subprocess
import tracemalloc
from contextlib import contextmanager

import attrs
import pytest
from cli_processes import PATIENCE, QOFAB, eventually

import qofab
from qofab._base.ids import ids_of
from qofab.cli import main
from qofab.cli._demo import from_file
from qofab.cli._demo.checks import report, sealing_checks
from qofab.cli._demo.cluster import Record
from qofab.events import Deliver, Send, Start
from qofab.sealing import Opener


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


def test_the_demo_shows_that_no_sealed_payload_could_be_read_early(tmp_path):
    file = tmp_path / "payloads.txt"
    file.write_text("".join(f"trade {at}\n" for at in range(60)))
    with demo(tmp_path, file, "--seal") as process:
        said, _ = process.communicate(timeout=PATIENCE)
    assert process.returncode == 0, said
    assert said.count("\nok  ") == 6 and "opened all 60" in said and "  trade " in said


@pytest.mark.parametrize(
    ("share_sent_at", "opened", "failure"),
    [
        (3, b"a", None),
        (1, b"a", "1 payloads could be read before their place was fixed"),
        (None, b"a", "the attack opened only 0 envelopes"),
        (3, b"b", "a node opened an envelope to something else"),
    ],
)
def test_each_check_on_sealing_can_fail(share_sent_at, opened, failure):
    cluster, keys = qofab.generate_cluster(4, seed=1)
    envelope = qofab.seal(cluster, b"a")
    delivery, opener = Deliver(1, (envelope,), (1,), bytes(32)), Opener(cluster, keys[0])
    opener.handle(Start())
    [frame] = [each.frame for each in opener.handle(delivery) if isinstance(each, Send)]
    records = [
        Record([delivery], opened=[opened], trace=[(2, delivery)]),
        Record(trace=[(share_sent_at, frame)] if share_sent_at else []),
    ]
    checks = sealing_checks(cluster, keys, {envelope: b"a"}, records)
    failures = [text for holds, _, text in checks if not holds]
    assert [text[: len(failure)] for text in failures] == ([failure] if failure else [])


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


def test_a_file_with_too_many_payloads_is_refused_in_one_line(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("qofab.cli._demo.DEMO_PAYLOADS", 3)
    (tmp_path / "file").write_text("a\nb\na\n\nc\nc\nd\ne\n")
    assert main(["demo", str(tmp_path / "file")]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert "at most 3 payloads, and line 7 is one more" in line


def test_lines_that_are_left_out_take_no_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("qofab.cli._demo.DEMO_FILE_BYTES", 300_000)  # It is read at once.
    (tmp_path / "file").write_bytes(b"ab\n# c\n\n" * 30_000)
    tracemalloc.start()
    try:
        assert from_file(tmp_path / "file", 5)[0] == [b"ab"]
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 1_000_000


@pytest.mark.parametrize("step", ["from_file", "cluster._note"])
def test_running_out_of_memory_is_one_line(tmp_path, capsys, monkeypatch, step):
    def exhausted(*_):
        raise MemoryError

    (tmp_path / "file").write_text("a\nb\n")
    monkeypatch.setattr(f"qofab.cli._demo.{step}", exhausted)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    assert main(["demo", str(tmp_path / "file")]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert "out of memory" in line and nodes_in(tmp_path) == []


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
