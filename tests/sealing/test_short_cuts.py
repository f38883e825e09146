"""Each tempting short cut, as a planted bug. Its attack fails on the real code, and is caught."""

import itertools
from functools import partial

import pytest

from qofab import Replica
from qofab._base.group import ORDER
from qofab._kernel.wire import to_frame
from qofab.events import Send
from qofab.sealing import _envelope as sealed
from qofab.sealing import _unsealing as unsealing
from qofab.sealing._opening import Shares
from qofab.testing import Packet, SimulationError, Simulator
from qofab.testing._simulator import simulator as _simulator
from qofab.testing.adversaries import LyingJudge, Thief
from qofab.testing.adversaries._forger import Forger
from qofab.testing.clients import cheating_client, steady_client

# The attacks.


def theft():
    """The victim reaches the thief a second before it reaches the others."""
    run = Simulator(4, adversaries={3: Thief()})
    victim = run.seal(b"victim")
    run.submit(victim, to=[3])
    run.at(1, partial(run.submit, victim, to=run.correct))
    run.settle()
    assert len(run.delivered()) == 5 and run.delivered()[-1] == victim
    assert run.opened() == [b"victim"]


def cheating():
    run = Simulator(4)
    cheating_client(run, 30, rate=1000)
    run.settle()
    assert run.opened() == []


class Grinder(Forger):
    """Searches for another share with the hash of its own, and gives that to node 0."""

    def send(self, to, frame):
        content = self._read(frame)
        if to == 0 and isinstance(content, Shares):
            wanted = sealed.share_hash(self.node, content.shares)
            tries = (number.to_bytes(32) for number in range(5000))
            twins = (share for share in tries if sealed.share_hash(self.node, share) == wanted)
            content = Shares(content.height, (0,), next(twins, content.shares))
        self._write(to, content)


def grinding():
    def scheduler(packet):
        return 0.1 if packet.kind == "Shares" and packet.sender != 3 else packet.delay

    run = Simulator(4, adversaries={3: Grinder()}, scheduler=scheduler)
    run.submit(run.seal(b"a"))
    run.settle()
    assert run.opened(0) == [b"a"]


def lying_judges():
    """They are heard long before the correct nodes."""

    def scheduler(packet):
        is_late = packet.kind in ("Shares", "Judgements") and packet.sender < 5
        return 1 + (packet.kind != "Shares") if is_late else packet.delay

    run = Simulator(7, scheduler=scheduler, adversaries={5: LyingJudge(), 6: LyingJudge()})
    steady_client(run, 10, rate=20, sealed=True)
    cheating_client(run, 10, rate=20)
    run.settle()
    assert len(run.opened(0)) == 10


def one_after_another():
    run = Simulator(4)
    for payload in b"first", b"second":
        run.at(run.now, partial(run.submit, run.seal(payload)))
        run.settle()
    assert run.opened() == [b"first", b"second"]


def after_a_change():
    run = Simulator(4)
    run.operators.approve(run.operators.successor([1, 0, 2, 3]))
    run.settle()
    run.submit(run.seal(b"for the new committee"))
    run.settle()
    assert run.opened() == [b"for the new committee"]


def voided_by_a_change():
    run = Simulator(4)
    run.network.partition([0])
    run.submit(run.seal(b"for the old committee"), to=[0])
    run.operators.approve(run.operators.successor([0, 1, 2, 3, 4]))
    run.at(2, run.network.heal)
    run.settle()
    assert len(run.delivered()) == 1 and run.opened() == []


# The bugs.


def unwrap_before_the_signature_check(patch):
    patch.setattr(sealed, "is_signed", lambda envelope: True)


def accept_s_above_the_group_order(patch):
    def lax(envelope, strict=sealed.is_signed):
        s = int.from_bytes(envelope.signature[32:], "little") % ORDER
        reduced = envelope.signature[:32] + s.to_bytes(32, "little")
        return strict(envelope._replace(signature=reduced))

    patch.setattr(sealed, "is_signed", lax)


def leave_the_signer_out_of_the_pad(patch):
    context = sealed.mask_context
    patch.setattr(sealed, "mask_context", lambda group, signer, point: context(group, b"", point))


def trust_the_seed(patch):
    patch.setattr(
        unsealing, "open_all", lambda _, tries, **how: [sealed.decrypt(*t[:2]) for t in tries]
    )


def believe_f_judges(patch):
    is_enough = unsealing.is_enough
    patch.setattr(unsealing, "is_enough", lambda claims, claim, f: is_enough(claims, claim, f - 1))


def shorten_the_share_hashes(patch):
    share_hash = sealed.share_hash
    patch.setattr(sealed, "share_hash", lambda *slot: share_hash(*slot)[:1] + bytes(31))


def also_send(patch, words):
    """After each call, a replica sends node 3 the strings `words(replica, effects)`."""
    handle_all = Replica.handle_all

    def leaky(replica, events, **time):
        effects, machines = handle_all(replica, events, **time), replica._parts
        if (
            machines
            and (epoch := machines.epoch).me != 3
            and (said := tuple(words(replica, effects)))
        ):
            effects.append(Send((3,), to_frame(epoch.cluster, Shares(0, (), b"".join(said)))))
        return effects

    patch.setattr(Replica, "handle_all", leaky)


def slots(replica, payloads, cluster=None):
    """For each envelope, what the replica unwraps, and the X25519 result that it uses."""
    epoch = replica._parts.epoch
    committee, secret = sealed.committee_of(cluster or epoch.cluster), epoch.key.derive("curve")
    for envelope in filter(None, (sealed.parse(committee, payload) for payload in payloads)):
        if sealed.is_signed(envelope):
            [unwrapped] = sealed.unwrap_all(committee, [envelope], epoch.me, secret)
            yield unwrapped, sealed.CurveKey(secret).exchange(envelope.point)


def prove_a_slot_spoilt(patch):
    def proofs(replica, effects):
        payloads = itertools.chain(*[e.payloads for e in effects if hasattr(e, "set_ends")])
        return [shared for unwrapped, shared in slots(replica, payloads) if not unwrapped]

    also_send(patch, proofs)


def unwrap_for_the_old_committee(patch):
    first = Simulator(4).cluster

    def shares(replica, effects):
        payloads = itertools.chain(*[e.payloads for e in effects if hasattr(e, "set_ends")])
        stayed = replica._parts.epoch.me < first.n
        return [each.share for each, _ in slots(replica, payloads, first)] if stayed else []

    also_send(patch, shares)


def use_one_seed(patch):
    patch.setattr(_simulator, "random_seed", lambda random: bytes(range(32)))


def send_shares_with(kind, patch):
    def shares(replica, effects):
        kinds = {Packet(0, 0, each.frame, 0).kind for each in effects if isinstance(each, Send)}
        held = replica._parts.channel.pool.bodies.values() if kind in kinds else ()
        return [unwrapped.share for unwrapped, _ in slots(replica, held) if unwrapped]

    also_send(patch, shares)


def send_shares_at_the_proposal(patch):
    send_shares_with("Proposal", patch)


def send_shares_at_the_prepare_step(patch):
    send_shares_with("Prepare", patch)


@pytest.mark.parametrize(
    "attack",
    [
        theft,
        cheating,
        grinding,
        lying_judges,
        one_after_another,
        after_a_change,
        voided_by_a_change,
    ],
)
def test_the_attack_fails_on_the_real_code(attack):
    attack()


@pytest.mark.parametrize(
    ("plant", "attack", "violated"),
    [
        (unwrap_before_the_signature_check, theft, "secrecy"),
        (accept_s_above_the_group_order, theft, "secrecy"),
        (leave_the_signer_out_of_the_pad, theft, "secrecy"),
        (trust_the_seed, cheating, "one verdict"),
        (believe_f_judges, lying_judges, "one verdict"),
        (shorten_the_share_hashes, grinding, "one verdict"),
        (prove_a_slot_spoilt, theft, "secrecy"),
        (use_one_seed, one_after_another, "secrecy"),
        (send_shares_at_the_proposal, one_after_another, "secrecy"),
        (send_shares_at_the_prepare_step, one_after_another, "secrecy"),
        (send_shares_at_the_prepare_step, after_a_change, "secrecy"),
        (unwrap_for_the_old_committee, voided_by_a_change, "secrecy"),
    ],
)
def test_the_planted_bug_is_caught(plant, attack, violated, monkeypatch):
    plant(monkeypatch)
    with pytest.raises(SimulationError) as caught:
        attack()
    assert caught.value.violated == violated
