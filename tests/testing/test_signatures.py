"""Good signatures are remembered, but never so that a simulated cluster checks none."""

from collections import Counter

import attrs
import pytest
from nacl import bindings as sodium

import qofab
from qofab.events import Propose, Received, Send, Start
from qofab.testing import Simulator
from qofab.vbc import Decided, Vbc


@pytest.fixture
def calls(monkeypatch):
    """The signatures that libsodium has made, and how often it has verified each."""
    made, verified = set(), Counter()
    sign, verify = sodium.crypto_sign, sodium.crypto_sign_open

    def signing(content, secret):
        made.add((signed := sign(content, secret))[:64])
        return signed

    def verifying(signed, public_key):
        verified[signed[:64]] += 1
        return verify(signed, public_key)

    monkeypatch.setattr(sodium, "crypto_sign", signing)
    monkeypatch.setattr(sodium, "crypto_sign_open", verifying)
    return made, verified


@pytest.mark.parametrize("consensus", ["pbft", "async"])
def test_the_simulator_verifies_each_signature_of_a_certificate_once(calls, consensus):
    frames = []

    def listen(packet):
        frames.append(packet.frame)
        return packet.delay

    sim = Simulator(4, seed=1, consensus=consensus, scheduler=listen)
    sim.submit(b"one", b"two")
    sim.settle()
    made, verified = calls
    # Votes that come after a quorum are not looked at. Those passed on or kept are relied on.
    frames += [sim.store(0).get(key) for key in sim.store(0).history_keys(b"h/", b"h0", 100)]
    passed_on = {each for each in made if sum(each in frame for frame in set(frames)) > 1}
    assert len(passed_on) >= 10 and passed_on <= verified.keys()
    assert set(verified.values()) == {1}


def test_a_node_with_a_cluster_object_of_its_own_never_verifies_its_own_signature(monkeypatch):
    cluster, keys = qofab.generate_cluster(4, consensus="async", seed=1)
    nodes = [Vbc(attrs.evolve(cluster), key) for key in keys]
    checked, verify = Counter(), sodium.crypto_sign_open
    queue = [(node, event) for event in (Start(), Propose(1, b"value")) for node in range(4)]

    def verifying(signed, public_key):
        assert public_key != keys[node].public_key
        checked[node, signed] += 1
        return verify(signed, public_key)

    monkeypatch.setattr(sodium, "crypto_sign_open", verifying)
    decided = 0
    while queue:
        node, event = queue.pop(0)
        for effect in nodes[node].handle(event):
            if isinstance(effect, Send):
                queue += [(to, Received(node, effect.frame)) for to in effect.to]
            decided += isinstance(effect, Decided)
    assert decided == 4 and set(checked.values()) == {1}


def test_what_a_node_signed_before_another_joined_its_process_is_verified_too(calls):
    cluster, keys = qofab.generate_cluster(4, consensus="async", seed=1)
    first = Vbc(cluster, keys[0])
    effects = first.handle(Start()) + first.handle(Propose(1, b"value"))
    made, verified = calls
    early = set(made)
    second = Vbc(cluster, keys[1])
    second.handle(Start())
    for effect in effects:
        if isinstance(effect, Send) and 1 in effect.to:
            second.handle(Received(0, effect.frame))
    assert early and early <= verified.keys()
