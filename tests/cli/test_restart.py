import shutil
import signal

import pytest
from cli_processes import lines
from sweeps import long

import qofab
from qofab.storage import SqliteStore


def test_from_height_prints_the_stored_deliveries_and_then_the_live_ones(site):
    site.create(1)
    first = site.run(0, data=True)
    for count, payload in enumerate([b"a", b"b", b"c"], 1):
        first.feed(payload + b"\n")
        first.delivers(count)
    assert first.finish(signal.SIGTERM) == 0
    second = site.run(0, "--from-height", 2, data=True)
    second.feed(b"a\nd\n")
    assert second.delivers(3) == [b"b", b"c", b"d"]
    assert second.deliveries[:2] == first.deliveries[1:]
    assert second.deliveries[2]["height"] == 4


def test_from_height_beyond_a_new_store_names_both_heights(site):
    site.create(1)
    node = site.run(0, "--from-height", 501, data=True)
    node.logs("starts at height 501, but the store ends at height 0")


def test_input_that_was_taken_survives_a_kill(site):
    site.create(2)
    alone, peer = site.run(0, data=True), site.run(1, data=True)
    peer.feed(b"first\n")
    alone.delivers(1)
    peer.finish(signal.SIGKILL)
    alone.feed(b"a\nb\n", close=True)
    alone.logs("the input has ended")
    alone.finish(signal.SIGKILL)
    for node in [site.run(0, data=True), site.run(1, data=True)]:
        assert node.delivers(3) == [b"first", b"a", b"b"]


def test_a_store_in_use_or_of_another_node_is_refused_and_unharmed(site):
    site.create(2)
    store = site.folder / "node0.db"
    owner, _ = site.run(0, data=True), site.run(1)
    owner.feed(b"a\n", close=True)
    owner.logs("the input has ended")
    rival = site.run(0, "--listen", site.reserve(), data=True)
    assert rival.finish() == 1 and "another process" in rival.log
    owner.finish(signal.SIGTERM)
    stranger = site.run(1, "--listen", site.reserve(), "--data", store)
    assert stranger.finish() == 1 and "node 0" in stranger.log
    assert site.run(0, data=True).delivers(1) == [b"a"]


def test_a_node_that_lost_its_store_stops_and_says_why(site):
    site.create(2)
    keeper, loser = site.run(0), site.run(1)
    loser.feed(b"a\n")
    keeper.delivers(1)
    loser.finish(signal.SIGKILL)
    again = site.run(1)
    assert again.finish() == 1
    assert "store" in again.log.splitlines()[-1]


def test_no_create_starts_only_on_a_store_that_is_there(site):
    site.create(1)
    missing, in_memory = site.run(0, "--no-create", data=True), site.run(0, "--no-create")
    assert missing.finish() == 1 and "there is no store" in missing.log
    assert in_memory.finish() == 1 and "keeps no store" in in_memory.log
    assert not list(site.folder.glob("node0.db*"))
    SqliteStore(site.folder / "node0.db").close()
    node = site.run(0, "--no-create", data=True)
    node.feed(b"a\n")
    assert node.delivers(1) == [b"a"]


@pytest.mark.parametrize("then", ["input", "nothing", "signal"])
def test_a_node_whose_folder_is_deleted_stops_and_says_why(site, then):
    site.create(1)
    folder = site.folder / "data"
    folder.mkdir()
    node = site.run(0, "--data", folder / "node.db")
    node.feed(b"a\n")
    node.delivers(1)
    shutil.rmtree(folder)
    if then == "input":
        node.feed(b"b\n")
    assert node.finish(signal.SIGTERM if then == "signal" else None) == 1
    assert "was deleted or moved" in node.log.splitlines()[-1]
    assert node.payloads == [b"a"]


@pytest.mark.parametrize("waves", [[[0], [0, 1, 2, 3]], long([[0], [1], [0, 1, 2, 3], [2, 3]])])
def test_repeated_kills_under_load_lose_and_repeat_nothing(site, waves):
    """Each life of a node resumes where its reader stopped, and is given all its input again."""
    site.create(4, limits=qofab.Limits(pending_payloads=50))
    inputs, lives = [[] for _ in range(4)], [[] for _ in range(4)]

    def printed(node):
        return [delivery for life in lives[node] for delivery in life.deliveries]

    def delivered(node):
        return [payload for life in lives[node] for payload in life.payloads]

    def start(node):
        flags = "--from-height", len(printed(node)) + 1, "--view-timeout", 0.3
        lives[node].append(site.run(node, *flags, data=True))
        lives[node][-1].feed(lines(inputs[node]))

    def wait_for(node, count):
        lives[node][-1].until(lambda: len(delivered(node)) >= count)

    for node in range(4):
        start(node)
    for wave, victims in enumerate(waves):
        for node in range(4):
            fresh = [b"%d of wave %d to %d" % (at, wave, node) for at in range(250)]
            inputs[node] += fresh
            lives[node][-1].feed(lines(fresh))
        wait_for(victims[0], 1000 * wave + 1)  # The wave takes at least five rounds.
        for node in victims:
            lives[node][-1].popen.kill()
        for node in victims:
            assert lives[node][-1].finish() == -signal.SIGKILL
            start(node)
    for node in range(4):
        wait_for(node, 1000 * len(waves))
        assert printed(node) == printed(0)
        assert not any("is faulty" in life.log for life in lives[node])
    assert [delivery["height"] for delivery in printed(0)] == list(range(1, len(printed(0)) + 1))
    assert sorted(delivered(0)) == sorted(payload for given in inputs for payload in given)
