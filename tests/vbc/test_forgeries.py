"""What a faulty member can send to either protocol, and why it gains nothing."""

import gc
import hashlib
import os
import subprocess
import sys
from pathlib import Path
from random import Random
from types import FunctionType

import attrs
import pytest
from nacl import bindings as sodium
from sweeps import long
from vbc_network import PROTOCOLS, Net

from qofab import Cluster
from qofab._kernel.signing import Vote, _signed_bytes, verify
from qofab._kernel.wire import to_frame
from qofab.events import Received
from qofab.testing.adversaries._noise import mutate
from qofab.vbc._decision import Decision, commit_statement, value_digest
from qofab.vbc._log import Behind, Decisions

pytestmark = pytest.mark.parametrize("consensus", PROTOCOLS)

VALUE = b"1:forged"
STATEMENT = commit_statement(1, 0, value_digest(0, VALUE))


def another_signature(net, node, statement, nonce):
    """A valid Ed25519 signature other than the deterministic one."""
    public = net.keys[node].public_key
    seed = hashlib.sha512(net.keys[node].derive("signing")).digest()
    secret = bytes([seed[0] & 248, *seed[1:31], seed[31] & 127 | 64])
    nonce = nonce.to_bytes(32, "little")
    point = sodium.crypto_scalarmult_ed25519_base_noclamp(nonce)
    digest = hashlib.sha512(point + public + _signed_bytes(net.cluster, statement)).digest()
    challenge = sodium.crypto_core_ed25519_scalar_reduce(digest)
    product = sodium.crypto_core_ed25519_scalar_mul(challenge, secret)
    return point + sodium.crypto_core_ed25519_scalar_add(nonce, product)


def forged_certificates(net):
    good = net.certificate(STATEMENT, [1, 2, 3])
    others = [Vote(3, another_signature(net, 3, STATEMENT, nonce)) for nonce in (1, 2, 3)]
    assert len(set(others)) == 3
    assert all(verify(net.cluster, STATEMENT, 3, vote.signature) for vote in others)
    return [
        (),
        good[:2],
        good[2:] * 3,
        (good[0], good[2], good[2]),
        tuple(others),
        (*good[:2], Vote(4, good[2].signature)),
        (*good[:2], Vote(0, good[2].signature)),
        net.certificate(commit_statement(2, 0, STATEMENT.digest), [1, 2, 3]),
        net.certificate(commit_statement(1, 1, STATEMENT.digest), [1, 2, 3]),
        net.certificate(attrs.evolve(STATEMENT, purpose=b"prepare"), [1, 2, 3]),
    ]


def offer(net, certificate, value=VALUE):
    net.inject(3, [0], Decisions((Decision(1, 0, 0, value, certificate),)))
    return net[0].decided


def test_a_forged_certificate_is_refused(consensus):
    net = Net(consensus, faulty=[3], rounds=0)
    for count, certificate in enumerate(forged_certificates(net), 1):
        assert not offer(net, certificate)
        assert [fault.kind for fault in net.faults] == ["bad certificate"] * count
    assert offer(net, net.certificate(STATEMENT, [1, 2, 3])) == {1: VALUE}


def test_a_forged_certificate_is_refused_without_assert_statements(consensus):
    script = (
        "from test_forgeries import *\n"
        f"net = Net({consensus!r}, faulty=[3], rounds=0)\n"
        "print(__debug__, any(offer(net, each) for each in forged_certificates(net)))\n"
        "print(bool(offer(net, net.certificate(STATEMENT, [1, 2, 3]))))"
    )
    here = Path(__file__).parent
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [here, here.parent / "support"]))}
    output = subprocess.check_output([sys.executable, "-O", "-c", script], env=env, text=True)
    assert output.split() == ["False", "False", "True"]


def test_signatures_that_were_verified_are_refused_on_other_content(consensus):
    net = Net(consensus, faulty=[3])
    net.add(3)
    late = net.processes.pop(0)
    net.finish()
    net.processes.insert(0, late)
    [real] = _decisions(net)
    for change in ({"value": VALUE}, {"view": real.view + 1}, {"proposer": real.proposer + 1}):
        net.inject(3, [0], Decisions((attrs.evolve(real, **change),)))
    assert not late.decided and len(net.faults) == 3


def test_a_vote_under_the_signature_of_an_earlier_vote_is_not_counted(consensus):
    """Nodes 0 and 1 need node 3, whose every signature is its first one, which was good."""
    net = Net(consensus, faulty=[2, 3], rounds=0)
    net.add(3)
    first = []

    def passes(sender, to, message):
        if sender.node != 3 or not hasattr(message, "signature"):
            return not isinstance(message, Decisions)
        first.append(message.signature)
        net.inject(3, [to.node], attrs.evolve(message, signature=first[0]))
        return False

    net.passes, net.rounds = passes, 1
    net.run(3)
    assert not net.decisions and (3, "bad signature") in net.blamed()


def test_the_traffic_of_another_cluster_with_the_same_keys_decides_nothing(consensus):
    theirs = Net(consensus)
    theirs.finish()
    theirs.sent.append((1, Decisions(_decisions(theirs))))
    cluster = attrs.evolve(theirs.cluster, kappa=1)
    ours = Net(consensus, faulty=[1, 2, 3], cluster=(cluster, theirs.keys))
    for sender, message in theirs.sent:
        if sender != 0:
            ours[0].handle(Received(sender, to_frame(theirs.cluster, message)))
            ours.inject(sender, [0], message)  # The same message under this cluster's header.
    assert not ours.decisions
    assert {"other cluster", "bad certificate"} <= {fault.kind for fault in ours.faults}


def _decisions(net):
    net.inject(3, [1], Behind(1, 65))
    return net.messages(Decisions)[-1].decisions


def _samples(consensus):
    """Every kind of message, from rounds that take several views."""
    net = Net(consensus, faulty=[0])
    net.finish(6)
    return list({type(message): message for _, message in net.sent}.values())


def _resigned(net, message, **changes):
    message = attrs.evolve(message, **changes)
    return net.signed(3, message) if hasattr(message, "signature") else message


def test_no_well_signed_mutant_of_a_message_raises_or_stalls(consensus):
    random, samples = Random(0), _samples(consensus)
    net = Net(consensus, faulty=[3], rounds=6)
    net.add(3)
    while len(net[0].decided) < 6:
        assert net.step() or net.fire_timer()
        message = random.choice([random.choice(samples), net.sent[-1][1]])
        if hasattr(message, "round"):
            message = attrs.evolve(message, round=net[0].vbc.round)
        net.inject(3, [0], _resigned(net, mutate(message, random)))
    assert len(net.blamed()) > 2


@pytest.mark.parametrize("last", [2000, long(100_000)])
def test_a_flood_for_later_rounds_and_views_takes_no_more_memory_and_no_other_votes(
    consensus, last
):
    samples = [message for message in _samples(consensus) if hasattr(message, "view")]
    net = Net(consensus, faulty=[3])
    for _ in range(12):
        net.step()

    def flood(numbers):
        for number in numbers:
            round = 1 + number % 2 * number
            message = samples[number // 2 % len(samples)]
            net.inject(3, [0], _resigned(net, message, round=round, view=number))
        return _objects_held_by(net[0].vbc)

    assert flood(range(100, 400)) + 50 > flood(range(400, last))
    net.flush()
    assert net[0].decided


def _objects_held_by(root):
    """Not counting code, or the cluster, whose cache of signatures has a limit of its own."""
    seen, stack = set(), [root]
    while stack:
        each = stack.pop()
        if id(each) not in seen and not isinstance(each, type | FunctionType | Cluster):
            seen.add(id(each))
            stack += gc.get_referents(each)
    return len(seen)
