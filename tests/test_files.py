import os
import re
import stat

import attrs
import pytest

import qofab
from qofab.errors import ConfigError

ADDRESSES = ["127.0.0.1:7400", "[::1]:7401", "nœud.example:7402", "localhost:7403"]
CLUSTER, KEYS = qofab.generate_cluster(
    4, 0, 2, "paper", "async", ADDRESSES, limits=qofab.Limits(max_payload=99), seed=1
)
KINDS = {
    "cluster": (CLUSTER, qofab.save_cluster, qofab.load_cluster),
    "key": (KEYS[0], qofab.save_key, qofab.load_key),
    "member": (CLUSTER.members[2], qofab.save_member, qofab.load_member),
}
SPELLINGS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16BE unmarked": lambda text: text.encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "trailing spaces": lambda text: text.replace("\n", " \t\n").encode(),
    "spaces in quotes": lambda text: text.replace('"\n', ' "\n').encode(),
    "comments": lambda text: b"# caf\xe9\n" + text.replace("\n", " # note\n").encode(),
    "capital hex": lambda text: re.sub('"[0-9a-f]{64,}"', lambda m: m[0].upper(), text).encode(),
    "no-break spaces": lambda text: text.replace(" ", "\N{NO-BREAK SPACE}").encode(),
    "code fence": lambda text: f"```toml\n{text}```\n".encode(),
    "no last newline": lambda text: text.rstrip().encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "file"


def saved(kind, path):
    value, save, _ = KINDS[kind]
    save(value, path)
    return path.read_text(encoding="utf-8")


def refusal(load, path):
    with pytest.raises(ConfigError) as caught:
        load(path)
    assert str(path) in str(caught.value)
    return str(caught.value).replace(str(path), "")


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_file_reads_the_same_however_it_was_saved(kind, spelling, path):
    path.write_bytes(SPELLINGS[spelling](saved(kind, path)))
    value, _, load = KINDS[kind]
    assert load(path) == value


def test_a_cluster_needs_neither_addresses_nor_a_coin(path):
    cluster = qofab.Cluster([qofab.make_member(qofab.generate_key())])
    qofab.save_cluster(cluster, str(path))
    assert qofab.load_cluster(str(path)) == cluster


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("kappa =", "kapa =", "unknown setting 'kapa'; did you mean kappa?"),
        ("kappa =", "Kappa =", "did you mean kappa?"),
        ("kappa = 2\n", "", "the setting kappa is missing"),
        ("kappa = 2", 'kappa = "2"', "kappa must be a whole number"),
        ("kappa = 2", "kappa = true", "kappa must be a whole number"),
        ("kappa = 2", "kappa = 4", "kappa=4 is too large"),
        ("kappa = 2", "kappa = 2\nkappa = 1", "line 8"),
        ("f = 0", "f = 2", "f=2 is too large for n=4"),
        ("n = 4", "n = 5", "n is 5, but the file has 4 [[member]] sections"),
        ('"paper"', '"papre"', "rule must be one of"),
        ("version = 2", "version = 3", "version 3 is newer"),
        ("kappa = 2", "kappa = 2\ntimestamps = 1", "timestamps must be true or false"),
        ("kappa = 2", "kappa = 2\ntimestamp = true", "did you mean timestamps?"),
        ("qofab cluster", "cluster", 'format = "qofab cluster" has another value'),
        ("version = 2", 'version = "1"', "without quotes"),
        ("version = 2\n", "", "version is missing"),
        ("max_payload", "max_paylod", "[limits]: unknown setting 'max_paylod'"),
        ("max_payload = 99", "max_payload = 0", "max_payload must be a whole number from 1"),
        ("[::1]:7401", "::1:7401", "node 1: the address '::1:7401'"),
        ("[::1]:7401", "127.0.0.1:7400", "duplicate member: nodes 0 and 1 have the same address"),
        ('curve_key = "', 'curve_key = "x', "node 0: the setting curve_key must be an even number"),
        ('curve_key = "', 'curve_key = "00', "node 0: curve_key must be 32 bytes"),
        ("coin_key =", "# coin_key =", "node 0: the setting coin_key is missing"),
    ],
)
def test_a_bad_setting_is_named(old, new, cause, path):
    path.write_text(saved("cluster", path).replace(old, new, 1), encoding="utf-8")
    assert cause in refusal(qofab.load_cluster, path)


def test_a_member_pasted_twice_is_named_as_a_duplicate(path):
    text = saved("cluster", path)
    path.write_text(text + text[text.rindex("[[member]]") :], encoding="utf-8")
    assert "duplicate member: nodes 3 and 4" in refusal(qofab.load_cluster, path)


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_that_is_cut_short_never_reads_as_something_else(kind, path):
    whole = saved(kind, path).encode()
    value, _, load = KINDS[kind]
    # Without its last line, the coin share, a key file is that of a "pbft" cluster.
    right = [value, attrs.evolve(KEYS[0], coin_share=None)]
    for size in [*range(0, len(whole), 23), *(m.start() for m in re.finditer(b"\n", whole))]:
        path.write_bytes(whole[:size])
        try:
            assert load(path) in right
        except ConfigError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "it is empty"),
        (b"SQLite format 3\0", "binary data"),
        (b"\xff\xfea\0b", "save it as UTF-8"),
        (b"title = 'other'\n", 'format = "qofab cluster" is missing'),
        (b"a = " + b"[" * 5000, "valid TOML"),
    ],
    ids=["empty", "binary", "broken UTF-16", "other TOML", "deep"],
)
def test_another_kind_of_content_is_named(content, cause, path):
    path.write_bytes(content)
    assert cause in refusal(qofab.load_cluster, path)


def test_a_path_that_cannot_be_used_is_named(path):
    assert "No such file" in refusal(qofab.load_key, path)
    assert "Is a directory" in refusal(qofab.load_key, path.parent)
    assert "larger than 16 MiB" in refusal(qofab.load_key, "/dev/zero")
    assert "No such file" in refusal(lambda to: qofab.save_key(KEYS[0], to), path / "inner")
    with pytest.raises(ConfigError, match="not int"):
        qofab.load_key(0)
    with pytest.raises(ConfigError, match="must be a NodeKey"):
        qofab.save_key(path, KEYS[0])


def test_swapped_files_are_named(path):
    saved("key", path)
    assert "this is a key file, but a cluster file is needed" in refusal(qofab.load_cluster, path)


@pytest.mark.parametrize(
    "line", ["{}", "{} = 1", 'secret = "{}0"', "secret = {}", 'version = "{}"', "[{0}]\n[{0}]"]
)
def test_no_error_quotes_a_secret(line, path):
    secret = KEYS[0].secret.hex()
    path.write_text('format = "qofab key"\nversion = 1\n' + line.format(secret))
    assert secret[:12] not in refusal(qofab.load_key, path)


def test_a_key_file_is_private_whatever_the_umask(path):
    previous = os.umask(0)
    try:
        saved("key", path)
    finally:
        os.umask(previous)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_is_overwritten(kind, path):
    path.write_text("precious")
    assert "already exists" in refusal(lambda to: saved(kind, to), path)
    assert path.read_text() == "precious"


def test_an_option_that_is_off_leaves_no_trace_in_the_file_or_the_identity(tmp_path):
    first = qofab.generate_cluster(4, seed=1, block_version=1, epoch_heights=None)[0]
    plain, timed = (attrs.evolve(first, timestamps=on) for on in (False, True))
    assert plain.fingerprint == "b600-86ca-4536-f9c3-5d09-ca69-9e4d-e9c2"
    assert timed.identity != plain.identity
    for cluster in plain, timed:
        path = tmp_path / f"{cluster.fingerprint}.toml"
        qofab.save_cluster(cluster, path)
        assert qofab.load_cluster(path) == cluster
        assert ("timestamps" in path.read_text()) == cluster.timestamps
    with pytest.raises(ConfigError, match="timestamps must be True or False"):
        qofab.generate_cluster(4, timestamps="no")
