import re
import stat
from pathlib import Path

import pytest

import qofab
from qofab.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder. Returns its output, or its error if it must fail."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        assert main(line.split()) == status
        out, err = capsys.readouterr()
        return err if status else out

    return run


def files():
    return sorted(map(str, Path().rglob("*")))


def test_init_writes_a_cluster_and_its_keys(command):
    said = command("init a/b --nodes 7 --base-port 9000 --f 1 --kappa 2 --max-payload 50")
    cluster = qofab.load_cluster("a/b/cluster.toml")
    assert (cluster.n, cluster.f, cluster.kappa, cluster.limits.max_payload) == (7, 1, 2, 50)
    for node, member in enumerate(cluster.members):
        assert member.address == f"127.0.0.1:{9000 + node}"
        assert cluster.index(qofab.load_key(f"a/b/node{node}.key")) == node
    assert cluster.fingerprint in said
    assert command("fingerprint a/b/cluster.toml") == cluster.fingerprint + "\n"


def test_init_deals_the_coin_for_async(command):
    command("init . --nodes 4 --consensus async")
    assert len(set(qofab.load_cluster("cluster.toml").coin_keys)) == 4
    assert len({qofab.load_key(f"node{node}.key").coin_share for node in range(4)} - {None}) == 4


def test_init_takes_a_host_for_each_node(command):
    command("init . --nodes 3 --host ::1 --host [::1] --host localhost")
    addresses = [member.address for member in qofab.load_cluster("cluster.toml").members]
    assert addresses == ["[::1]:7400", "[::1]:7401", "localhost:7402"]


def test_init_says_when_the_fairness_promise_is_empty(command):
    assert "binds no pair" in command("init a --nodes 4 --kappa 1")
    assert "binds no pair" not in command("init b --nodes 4")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--nodes 0", "the number of nodes"),
        ("--nodes 3 --f 1", "n must be greater than 3f"),
        ("--nodes 4 --f -1", "f must be a whole number"),
        ("--nodes 4 --kappa 2", "kappa=2 is too large"),
        ("--nodes 4 --base-port 65533", "--base-port must be from 1 to 65532"),
        ("--nodes 4 --host a --host b", "give --host once, or 4 times"),
        ("--nodes 4 --host a:1", "--host takes no port"),
        ("--nodes 4 --pending-bytes 5", "must be at least max_payload"),
    ],
)
def test_init_names_an_impossible_request_and_writes_nothing(command, flags, cause):
    assert cause in command(f"init folder {flags}", status=1)
    assert files() == []


def test_init_that_meets_a_file_leaves_the_folder_as_it_was(command):
    Path("node2.key").write_text("precious")
    assert "node2.key already exists" in command("init . --nodes 4", status=1)
    assert files() == ["node2.key"]
    assert Path("node2.key").read_text() == "precious"


def test_keygen_writes_a_private_key_and_shows_no_secret(command):
    said = command("keygen a.key --address localhost:1")
    key = qofab.load_key("a.key")
    assert qofab.load_member("a.member") == qofab.make_member(key, "localhost:1")
    assert stat.S_IMODE(Path("a.key").stat().st_mode) == 0o600
    assert key.secret.hex() not in said + Path("a.member").read_text() + repr(key)


@pytest.mark.parametrize("name", ["a.key", "a.member"])
def test_keygen_overwrites_nothing(command, name):
    Path(name).write_text("precious")
    assert f"{name} already exists" in command("keygen a.key", status=1)
    assert files() == [name]
    assert Path(name).read_text() == "precious"


def test_operators_assemble_the_same_cluster_in_any_order(command):
    for port, name in enumerate("abcd", 1):
        command(f"keygen {name}.key --address localhost:{port}")
    command("assemble one.toml a.member b.member c.member d.member")
    command("assemble two.toml d.member b.member a.member c.member")
    command("assemble other.toml a.member b.member c.member d.member --rule paper")
    assert command("fingerprint one.toml") == command("fingerprint two.toml")
    assert command("fingerprint one.toml") != command("fingerprint other.toml")
    cluster = qofab.load_cluster("one.toml")
    assert {cluster.index(qofab.load_key(f"{name}.key")) for name in "abcd"} == {0, 1, 2, 3}


def test_assemble_names_a_duplicate_member_and_a_key_given_by_mistake(command):
    command("keygen a.key")
    Path("copy.member").write_bytes(Path("a.member").read_bytes())
    error = command("assemble c.toml a.member copy.member", status=1)
    assert "duplicate member" in error and "copy.member" in error
    assert "a.key: this is a key file" in command("assemble c.toml a.key", status=1)
    assert "c.toml" not in files()


@pytest.mark.parametrize("name", ["demo", "init", "keygen", "assemble", "run"])
def test_the_manual_has_every_flag(name, capsys):
    with pytest.raises(SystemExit):
        main([name, "--help"])
    flags = set(re.findall("--[a-z-]+", capsys.readouterr().out)) - {"--help"}
    docs = Path(__file__).parents[2] / "docs"
    named = set(re.findall("--[a-z-]+", (docs / "operating.md").read_text(encoding="utf-8")))
    # For the flags of a gateway's limits, that page points to their table.
    section = (docs / "limits.md").read_text(encoding="utf-8").split("## A gateway's limits")[1]
    limits = re.findall(r"^\| `(\w+)` \|", section.split("\n#")[0], re.M)
    named |= {"--gateway-" + limit.replace("_", "-") for limit in limits}
    assert flags and flags <= named
