import base64
import signal
import socket
import time

import attrs
import pytest
from cli_processes import lines

import qofab


@pytest.mark.parametrize("transport", ["tcp", "zeromq"])
def test_four_processes_fed_the_same_lines_print_them_in_that_order(site, transport):
    site.create(4, limits=qofab.Limits(pending_payloads=200))
    payloads = [b"line %d" % number for number in range(1000)]
    nodes = [site.run(node, "--transport", transport) for node in range(4)]
    for node in nodes:
        node.feed(lines(payloads), close=True)
    for node in nodes:
        assert node.delivers(len(payloads)) == payloads
        assert node.deliveries == nodes[0].deliveries
    for height, delivery in enumerate(nodes[0].deliveries, 1):
        assert delivery.keys() >= {"height", "payloads", "set_ends", "digest"}
        assert delivery["height"] == height
        assert delivery["set_ends"] == list(range(1, len(delivery["payloads"]) + 1))
        assert len(bytes.fromhex(delivery["digest"])) == 32
    signals = [signal.SIGINT, signal.SIGTERM] * 2
    assert [node.finish(stop) for node, stop in zip(nodes, signals, strict=True)] == [0] * 4


def test_raw_lines_are_taken_as_they_are_and_one_too_large_harms_no_other(site):
    site.create(1, limits=qofab.Limits(max_payload=100))
    good = [b"\xef\xbb\xbfmarked\r", b"", b" \0\xff ", b"x" * 100]
    node = site.run(0)
    node.feed(lines([*good, b"y" * 101, b"z" * 3_000_000, b""]) + b"unended", close=True)
    assert node.delivers(5) == [*good, b"unended"]
    node.logs("the input has ended")
    for remark in ("byte-order mark", "carriage return", "line 5 was", "line 6 was", "100 bytes"):
        assert remark in node.log


def test_base64_carries_any_bytes_and_a_bad_line_is_named(site):
    site.create(1, limits=qofab.Limits(max_payload=256))
    binary, large = base64.b64encode(bytes(range(256))), base64.b64encode(bytes(257))
    node = site.run(0, "--format", "base64")
    node.feed(lines([b"\xef\xbb\xbf" + binary + b" \r", b"no!", large, b"Y\0Q\0", b"", b"YQ=="]))
    assert node.delivers(3) == [bytes(range(256)), b"", b"a"]
    node.logs("UTF-16")
    assert "line 2 was left out: it is not base64" in node.log
    assert "line 3 was left out: it is too large" in node.log


def test_a_stalled_reader_stalls_neither_the_node_nor_its_end(site):
    site.create(2, limits=qofab.Limits(pending_payloads=20))  # Each needs the other.
    payloads = [b"%4000d" % number for number in range(800)]
    slow, stuck = site.run(0, reading=False), site.run(1, reading=False)
    slow.feed(lines(payloads), close=True)
    slow.logs("the input has ended")
    slow.start_reading()
    assert slow.delivers(len(payloads)) == payloads
    assert stuck.finish(signal.SIGTERM) == 0


def test_a_log_that_is_not_read_stalls_nothing_and_counts_what_it_drops(site):
    site.create(1)
    node = site.run(0, "--format", "base64", logging=False)
    node.feed(b"!\n" * 15_000 + b"YQ==\n")
    assert node.delivers(1) == [b"a"]
    node.start_logging()
    node.logs("line 10000 was left out")
    assert node.finish(signal.SIGTERM) == 0
    assert "log lines were dropped" in node.log


def test_a_node_ends_quietly_when_its_reader_is_gone(site):
    site.create(1)
    node = site.run(0, reading=False)
    node.popen.stdout.close()
    node.feed(b"one\n")
    assert node.finish() == 128 + signal.SIGPIPE


def test_a_node_says_whom_it_waits_for_and_goes_on_when_they_come(site):
    site.create(2)
    first = site.run(0)
    first.feed(b"one\n")
    first.logs("quorum")
    assert "node 1" in next(line for line in first.log.splitlines() if "quorum" in line)
    site.run(1)
    assert first.delivers(1) == [b"one"]


def test_nodes_whose_cluster_files_differ_say_so(site):
    site.create(2)
    qofab.save_cluster(attrs.evolve(site.cluster, rule="paper"), site.folder / "other.toml")
    nodes = [site.run(0), site.run(1, cluster="other.toml")]
    for node in nodes:
        node.logs("cluster file")


def test_a_port_in_use_is_named_and_listen_chooses_another(site):
    site.create(1)
    host, port = site.cluster.members[0].address.split(":")
    with socket.create_server((host, int(port))):
        refused, moved = site.run(0), site.run(0, "--listen", site.reserve())
        assert refused.finish() == 1
        assert f"{port}: the port is already in use" in refused.log
        moved.feed(b"one\n")
        assert moved.delivers(1) == [b"one"]


@pytest.mark.parametrize(
    ("node", "flags", "cause"),
    [
        (1, [], "is not a member of cluster"),
        (0, ["--from-height", 0], "heights start at 1"),
        (0, ["--view-timeout", "nan"], "view_timeout must be a positive number"),
        (0, ["--listen", "7400"], "host:port"),
    ],
)
def test_a_bad_request_gets_one_line_and_makes_no_store(site, node, flags, cause):
    site.create(1)
    qofab.save_key(qofab.generate_key(), site.folder / "node1.key")
    process = site.run(node, *flags, data=True)
    assert process.finish() == 1
    assert cause in process.log and process.log.count("\n") == 1
    assert not list(site.folder.glob("*.db*"))


def test_blocks_are_printed_with_their_time_and_their_envelopes_opened(site):
    site.create(1, timestamps=True)
    envelope = qofab.seal(qofab.load_cluster(site.folder / "cluster.toml"), b"secret")
    node, began = site.run(0, "--blocks", "--format", "base64"), time.time()
    node.feed(lines(map(base64.b64encode, [envelope[:-1], b"plain", envelope])))
    assert node.delivers(2) == [b"plain", b"secret"]
    block = node.deliveries[0]
    assert (block["height"], block["epoch"], block["void"]) == (1, 0, [0])
    assert began - 0.001 <= block["time"] <= time.time()
