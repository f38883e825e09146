"""The operators' commands for a change: successor, diff, approve, withdraw and approvals."""

import signal
import socket
import stat
from pathlib import Path

import attrs
import pytest

import qofab
from qofab.cli import main

NODE0 = "cluster.toml node0.key"


@pytest.fixture
def do(site, monkeypatch, capsys):
    """Runs a command in the site's folder, and returns all that it printed."""
    monkeypatch.chdir(site.folder)

    def do(line, status=0):
        found = main(line.split())
        printed = "".join(capsys.readouterr())
        assert found == status, printed
        return printed

    return do


def newcomers(site, do, *names):
    for name in names:
        do(f"keygen {name}.key --address {site.reserve()}")
    return [qofab.load_member(f"{name}.member") for name in names]


def test_a_successor_has_what_was_asked_for_and_the_difference_shows_all_of_it(site, do):
    site.create(5)
    old, (a, b) = site.cluster.members, newcomers(site, do, "a", "b")
    qofab.save_member(old[0], "first.member")
    members = "--remove first.member --replace 2 a.member --add b.member --move 1 [::1]:9"
    wrote = do(f"successor cluster.toml next.toml {members} --max-payload 999 --timestamps")
    assert qofab.load_cluster("next.toml") == site.cluster.successor(
        members=[attrs.evolve(old[1], address="[::1]:9"), a, *old[3:], b],
        limits=qofab.Limits(max_payload=999),
        timestamps=True,
    )
    shown = do("diff cluster.toml next.toml")
    assert wrote == "Wrote next.toml\n" + shown
    assert [line.strip() for line in shown.splitlines()[1:-1]] == [
        f"leaves: node 0, at {old[0].address}, key {old[0].public_key.hex()}",
        f"leaves: node 2, at {old[2].address}, key {old[2].public_key.hex()}",
        "node 1 becomes node 0",
        f"node 1 moves: {old[1].address} -> [::1]:9",
        f"joins: node 1, at {a.address}, key {a.public_key.hex()}",
        "node 3 becomes node 2",
        "node 4 becomes node 3",
        f"joins: node 4, at {b.address}, key {b.public_key.hex()}",
        "timestamps: False -> True",
        "max_payload: 1048576 -> 999",
    ]


def test_an_optional_parameter_stays_until_it_is_unset(site, do):
    site.create(4, epoch_heights=9, remember_epochs=2, timestamps=True)
    shown = do("successor cluster.toml next.toml --epoch-heights none --remember-epochs 0")
    assert "epoch_heights: 9 -> None\n  remember_epochs: 2 -> 0\n" in shown
    wanted = site.cluster.successor(epoch_heights=None, remember_epochs=0)
    assert qofab.load_cluster("next.toml") == wanted
    assert "no member or parameter differs" in do("successor next.toml same.toml")


def test_operators_who_write_a_successor_alone_get_the_same_one(site, do):
    site.create(4)
    newcomers(site, do, "a", "b")
    do("successor cluster.toml one.toml --add a.member --add b.member")
    do("successor cluster.toml two.toml --add b.member --add a.member")
    assert Path("one.toml").read_text() == Path("two.toml").read_text()
    assert "tolerates only 0" in do("successor cluster.toml three.toml --remove 3")


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--remove 4", "there is no node 4"),
        ("--remove -1", "there is no node -1"),
        ("--remove a.member", "is not a member"),
        ("--remove 1 --move 1 host:1", "named twice"),
        ("--move 1 nowhere", "host:port"),
        ("--replace 1 old.member", "has the key of node 1"),
        ("--add a.key", "this is a key file"),
        ("--add a.member --add a.member", "duplicate member"),
        ("--add homeless.member", "has no address"),
        ("--remove 0 --remove 1 --remove 2", "two steps"),
        ("--f 2", "too large"),
        ("--max-payload 0", "max_payload"),
    ],
)
def test_a_bad_successor_is_not_written(site, do, flags, reason):
    site.create(4)
    newcomers(site, do, "a")
    do("keygen homeless.key")
    qofab.save_member(site.cluster.members[1], "old.member")
    assert reason in do(f"successor cluster.toml next.toml {flags}", 1)
    assert not list(Path().glob("next*"))


def bad_successors(cluster):
    strangers = qofab.generate_cluster(4, addresses=[f"host:{port}" for port in (1, 2, 3, 4)])[0]
    forged = attrs.evolve(cluster.members[3], certificate=b"not one")
    return {
        "another chain": strangers.successor(),
        "stale": cluster,
        "not taken effect": cluster.successor().successor(),
        "two steps": cluster.successor(members=[cluster.members[0], *strangers.members[1:]]),
        "not valid DER": cluster.successor(members=[*cluster.members[:3], forged]),
    }


@pytest.mark.parametrize("running", [True, False], ids=["running", "stopped"])
def test_an_operator_approves_is_refused_and_withdraws(site, do, running):
    site.create(4)
    node = site.run(0, data=True)
    node.logs("is listening")
    if not running:
        node.finish(signal.SIGKILL)  # This leaves its socket behind.
    do("successor cluster.toml next.toml --kappa 1")
    do("successor cluster.toml rival.toml --move 3 elsewhere:1")
    assert "approved by node 0: 1 of the 3 needed" in do(
        f"approve {NODE0} next.toml --data node0.db"
    )
    before = do(f"approvals {NODE0} --data node0.db")
    assert ("stopped" in before) != running
    assert do("diff cluster.toml next.toml").split()[-1] in before

    for reason, successor in bad_successors(site.cluster).items():
        qofab.save_cluster(successor, name := reason.replace(" ", "-"))
        assert reason in do(f"approve {NODE0} {name} --data node0.db", 1)
    assert "two steps" in do("diff cluster.toml two-steps", 1)
    assert "no approval of that file" in do(f"withdraw {NODE0} rival.toml --data node0.db", 1)
    wrong_key = do("approve cluster.toml node1.key rival.toml --data node0.db", 1)
    assert "another key" in wrong_key or "belongs to node 0" in wrong_key
    assert "another cluster" in do("approve another-chain node0.key rival.toml --data node0.db", 1)
    assert "there is no store" in do(f"approve {NODE0} rival.toml --data other.db", 1)
    assert do(f"approvals {NODE0} --data node0.db") == before

    assert "No successor is approved" in do(f"withdraw {NODE0} next.toml --data node0.db")


@pytest.mark.parametrize(("path", "reason"), [("/", "is a directory"), ("loop", "loop")])
def test_a_path_that_can_be_no_store_is_named(site, do, path, reason):
    site.create(1)
    Path("loop").symlink_to("loop")
    assert reason in do(f"approvals {NODE0} --data {path}", 1)


def test_an_approval_on_a_stopped_node_counts_when_it_starts_and_brings_its_coin_share(site, do):
    site.create(2, limits=qofab.Limits(max_payload=4))
    nodes = [site.run(node, data=True) for node in range(2)]
    for node in nodes:
        node.logs("is listening")
    nodes[1].finish(signal.SIGTERM)
    assert not Path("node1.db-control").exists()
    do("successor cluster.toml next.toml --consensus async --max-payload 100")
    assert stat.S_IMODE(Path("next.node0.coin").stat().st_mode) == 0o600
    approve = "approve cluster.toml node{0}.key next.toml --data node{0}.db"
    assert "lacks its share" in do(approve.format(0), 1)
    assert "coin" in do(approve.format(1) + " --coin-share next.node0.coin", 1)
    for node in range(2):
        do(approve.format(node) + f" --coin-share next.node{node}.coin")

    nodes[1] = site.run(1, data=True)
    nodes[0].until(lambda: "generation 1" in do(f"approvals {NODE0} --data node0.db"))
    nodes[0].feed(b"longer than the old limit\n")
    assert nodes[1].delivers(1) == [b"longer than the old limit"]
    do(f"approvals {NODE0} --data node0.db --save now.toml")
    assert qofab.load_cluster("now.toml") == qofab.load_cluster("next.toml")
    assert "has taken effect" in do(approve.format(0))
    assert "is in force" in do(f"withdraw {NODE0} next.toml --data node0.db", 1)


@pytest.mark.parametrize("running", [True, False], ids=["running", "stopped"])
def test_a_waiting_newcomer_does_not_call_its_file_in_force_and_can_withdraw(site, do, running):
    site.create(4)
    newcomers(site, do, "node4")
    do("successor cluster.toml next.toml --add node4.member")
    do("successor next.toml later.toml")
    node = site.run(4, data=True, cluster="next.toml")
    node.logs("is listening")
    if not running:
        node.finish(signal.SIGTERM)
    own = "next.toml node4.key --data node4.db"
    shown = do(f"approve {own} next.toml")
    assert "no member yet" in shown
    assert "In force" not in shown
    assert "ask a member" in do(f"approvals {own} --save now.toml", 1)
    assert "1 of the 4 needed" in do(f"approve {own} later.toml")
    assert "No successor is approved" in do(f"withdraw {own} later.toml")


def test_a_newcomer_joins_over_zeromq_with_its_share_of_a_new_coin(site, do):
    site.create(1, consensus="async")
    flags = ["--transport", "zeromq"]
    old = site.run(0, *flags, data=True)
    old.feed(b"before\n")
    old.delivers(1)
    newcomers(site, do, "node1")
    do("successor cluster.toml next.toml --add node1.member")
    new = site.run(1, *flags, "--coin-share", "next.node1.coin", data=True, cluster="next.toml")
    do(f"approve {NODE0} next.toml --data node0.db --coin-share next.node0.coin")
    new.delivers(1)
    old.finish(signal.SIGKILL)
    site.run(0, *flags, data=True, cluster="next.toml")  # Its key file has the old share only.
    new.feed(b"after\n")
    assert new.delivers(2) == [b"before", b"after"]


def test_the_socket_is_private_survives_nonsense_and_may_have_a_long_path(site, do, monkeypatch):
    site.create(4)
    folder = site.folder / ("deep" * 30)
    folder.mkdir()
    node = site.run(0, "--data", folder / "node0.db")
    node.logs("is listening")
    assert "This node: member" in do(f"approvals {NODE0} --data {folder}/node0.db")
    assert stat.S_IMODE((folder / "node0.db-control").stat().st_mode) == 0o600
    monkeypatch.chdir(folder)
    for nonsense in b"", b"[" * 9999, b'{"version": 1}', b"\xff", b"7":
        with socket.socket(socket.AF_UNIX) as sock:
            sock.connect("node0.db-control")
            sock.sendall(nonsense)
            sock.shutdown(socket.SHUT_WR)
            assert b"cannot read" in sock.recv(999)
    assert node.finish(signal.SIGTERM) == 0
