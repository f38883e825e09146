import pytest
from audit_stores import Forgery, id_of, simulator

import qofab
from qofab.audit import audit, explain
from qofab.cli import main
from qofab.errors import UsageError

SEEDS = b"h/seeds/" + (1).to_bytes(8)
REMARKS, MARKS = (SEEDS.replace(b"seeds", name) for name in (b"remarks", b"marks"))


@pytest.fixture(scope="module")
def run():
    run = simulator()
    run.buy, run.void = run.seal(b"buy"), run.seal(b"cheat")[:-1]
    run.submit(run.buy, run.void, b"plain", run.seal(b"sell"))
    run.settle()
    run.submit(run.seal(b"buy"))
    run.settle()
    return run


def test_an_audit_counts_the_envelopes(run):
    result = audit(run.cluster, run.store(0))
    assert (result.finding, result.opened, result.void, result.unopened) == (None, 2, 1, 0)
    assert result.repeats == 1


@pytest.mark.parametrize(
    ("tamper", "problem"),
    [
        (lambda store: store.edit(SEEDS, [1, 0], lambda seed: bytes(32)), "index 0 has the wrong"),
        (lambda store: store.edit(SEEDS, [1, 1], lambda void: bytes(32)), "index 1 has the wrong"),
        (lambda store: store.edit(SEEDS, [1], lambda seeds: seeds[1:]), "do not fit"),
        (lambda store: store.records.update({SEEDS: b"?"}), "cannot be read"),
        (lambda store: store.records.pop(SEEDS), "missing"),
        (lambda store: store.records.pop(REMARKS), "labels do not follow"),
        (lambda store: store.edit(REMARKS, [0], lambda none: b"\4"), "repeats or the labels"),
        (lambda store: store.records.pop(b"h/mark/p" + id_of(b"sell")), "marks are not those"),
        (lambda store: store.edit(MARKS, [1], lambda marks: marks[35:]), "marks are not those"),
    ],
)
def test_a_changed_verdict_is_found(run, tamper, problem):
    forgery = Forgery(run.store(0).writes)
    tamper(forgery)
    finding = audit(run.cluster, forgery.store()).finding
    assert (finding.height, finding.record) == (1, "verdict")
    assert problem in finding.problem


def test_a_store_that_has_opened_nothing_passes(run):
    forgery = Forgery(run.store(0).writes)
    for key in [key for key in forgery.records if key.startswith((b"h/seeds/", b"s/opened"))]:
        del forgery.records[key]
    result = audit(run.cluster, forgery.store())
    assert (result.finding, result.opened, result.unopened) == (None, 0, 4)
    assert explain(run.cluster, forgery.store(), run.buy, b"plain").earlier.sealing == "unopened"


def test_a_sealed_payload_is_explained_by_its_first_envelope(run):
    found = explain(run.cluster, run.store(0), b"plain", b"buy")
    assert (found.earlier.id, found.earlier.contents) == (id_of(run.buy), b"buy")
    assert (found.earlier.sealing, found.later.sealing) == ("opened", "plain")
    with pytest.raises(UsageError, match="the other's envelope"):
        explain(run.cluster, run.store(0), b"buy", run.buy)
    with pytest.raises(UsageError, match="not delivered"):
        explain(run.cluster, run.store(0), b"buy", b"cheat")


def test_the_commands_show_envelopes(run, tmp_path, capsys):
    qofab.save_cluster(run.cluster, tmp_path / "cluster.toml")
    files = str(tmp_path / "cluster.toml"), str(Forgery(run.store(0).writes).save(tmp_path / "db"))
    assert main(["audit", *files]) == 0
    assert "envelopes  2 proved to open, 1 void" in capsys.readouterr().out
    assert main(["explain", *files, "sell", "buy"]) == 0
    said = capsys.readouterr().out
    assert said.startswith("B came before A") and "B = sealed 'buy'" in said
    assert main(["explain", *files, "--id", id_of(run.void).hex(), id_of(run.buy).hex()]) == 0
    assert "A = void envelope, id" in capsys.readouterr().out
