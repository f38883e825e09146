import pytest
from forgery import Member

import qofab
from qofab._kernel.signing import Statement, certifies, equivocation
from qofab._kernel.tally import Tally
from qofab.events import Fault

CLUSTER, KEYS = qofab.generate_cluster(4, seed=1)
MEMBERS = [Member(CLUSTER, key) for key in KEYS]


def vote(tally, node, statement):
    return tally.add(node, statement, MEMBERS[node].sign(statement))


@pytest.mark.parametrize(("threshold", "needed"), [(None, 3), (2, 2)])
def test_a_certificate_takes_the_threshold_of_good_signatures(threshold, needed):
    faults, statement = [], Statement(b"prepare", (1,), bytes(32))
    tally = Tally(CLUSTER, faults.append, threshold)
    tally.add(3, statement, bytes(64))
    for node in range(needed):
        assert tally.certificate(statement) is None
        vote(tally, node, statement)
    certificate = tally.certificate(statement)
    assert [each.signer for each in certificate] == list(range(needed))
    assert certifies(CLUSTER, statement, certificate) == (needed == CLUSTER.quorum)
    assert faults == [Fault(3, "bad signature")]


def test_a_second_vote_in_a_slot_is_evidence_and_does_not_count():
    first, second = (Statement(b"prepare", (1,), bytes([each] * 32)) for each in range(2))
    faults = []
    tally = Tally(CLUSTER, faults.append)
    assert vote(tally, 1, first)
    assert not vote(tally, 1, second)
    assert tally.backed_by(1) == [first]
    assert [qofab.verify_evidence(CLUSTER, fault) for fault in faults] == [True]


def test_signatures_on_two_snapshots_are_no_evidence():
    snapshots = [Statement(b"snapshot", (), bytes([each] * 32)) for each in range(2)]
    faults = []
    tally = Tally(CLUSTER, faults.append)
    assert all(vote(tally, 1, each) for each in snapshots)
    assert (tally.backed_by(1), faults) == (snapshots[1:], [])
    framed = equivocation(1, *[(each, MEMBERS[1].sign(each)) for each in snapshots])
    assert not qofab.verify_evidence(CLUSTER, framed)
