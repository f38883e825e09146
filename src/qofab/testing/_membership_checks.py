"""The conformance check for transports that follow a change of members."""

from collections.abc import Sequence

import attrs

from qofab._system.keygen import generate_key, make_member
from qofab.cluster import Member
from qofab.testing._transport_rig import Case, Endpoint, Rig, require
from qofab.transports._choice import free_addresses


def _tell(rig: Rig, members: Sequence[Member | None], *endpoints: Endpoint, extra: int = 0) -> None:
    """Give the endpoints a new list, and with it their new numbers."""
    keys = [member and member.public_key for member in members]
    for endpoint in endpoints:
        set_members = getattr(endpoint.transport, "set_members", None)
        if set_members is None:
            raise AssertionError("the transport has no method set_members")
        set_members(tuple(members), rig.cluster.max_frame + extra)
        endpoint.node = keys.index(endpoint.public_key)


def _moved(member: Member) -> Member:
    return attrs.evolve(member, address=free_addresses(1)[0])


async def _new_numbers(rig: Rig) -> None:
    """After the members change places, frames go and arrive by the new numbers."""
    endpoints = first, second, third = [rig.endpoint(node) for node in range(3)]
    async with rig.running(*endpoints):
        await rig.exchange(first, second, b"before")
        _tell(rig, [*rig.cluster.members[1:], rig.cluster.members[0]], *endpoints)
        for source, target in (first, second), (second, third), (third, first):
            await rig.deliver(source, target, b"from %d" % source.node)
    for target in endpoints:
        for sender, frame in target.received:
            is_true = frame in (b"before", b"from %d" % sender)
            require(is_true, f"the frame {frame!r} arrived as one from {sender}")


async def _newcomer(rig: Rig) -> None:
    """A new key is heard once it is listed, and not before."""
    key = generate_key()
    members = [*rig.cluster.members, make_member(key, free_addresses(1)[0])]
    old, witness = rig.endpoint(0), rig.endpoint(1)
    new = Endpoint(rig.make, attrs.evolve(rig.cluster, members=members), key)
    async with rig.running(old, witness, new):
        for turn in range(10):
            new.transport.send(old.node, b"too early")
            await rig.deliver(witness, old, b"turn %d" % turn)
        require(all(sender == 1 for sender, _ in old.received), "a stranger's frame arrived")
        _tell(rig, members, old)
        await rig.exchange(old, new, b"welcome")
    require((3, b"welcome") in old.received, "the newcomer's frame arrived under another number")


async def _retired_key(rig: Rig) -> None:
    """A key that is no longer listed gets nothing and is not heard, even if it connects again."""
    stayer, retired, witness = [rig.endpoint(node) for node in range(3)]

    async def try_to_talk(outcast: Endpoint) -> None:
        for turn in range(20):
            outcast.transport.send(0, b"retired")
            for node in range(3):
                stayer.transport.send(node, b"secret")
            await rig.deliver(witness, stayer, b"turn %d" % turn)
        require(all(frame != b"secret" for _, frame in outcast.received), "a retired key is served")
        require(all(frame != b"retired" for _, frame in stayer.received), "a retired key is heard")

    async with rig.running(stayer, witness):
        async with rig.running(retired):
            await rig.exchange(stayer, retired, b"before")
            _tell(rig, [rig.cluster.members[0], None, rig.cluster.members[2]], stayer, witness)
            await try_to_talk(retired)
        async with rig.running(again := rig.endpoint(1)):
            await try_to_talk(again)


async def _new_key_at_an_old_address(rig: Rig) -> None:
    """A member is replaced in place."""
    stayer, lost = rig.endpoint(0), rig.endpoint(1)
    key, members = generate_key(), list(rig.cluster.members)
    members[1] = make_member(key, members[1].address)
    async with rig.running(stayer):
        async with rig.running(lost):
            await rig.exchange(stayer, lost, b"before")
        new = Endpoint(rig.make, attrs.evolve(rig.cluster, members=members), key)
        _tell(rig, [*members, rig.cluster.members[1]], stayer)
        async with rig.running(new):
            await rig.exchange(stayer, new, b"after")


async def _new_address(rig: Rig) -> None:
    """A node is reached at its new address, with no restart of either end."""
    mover, peer = rig.endpoint(0), rig.endpoint(1)
    members = [_moved(rig.cluster.members[0]), *rig.cluster.members[1:]]
    late = Endpoint(rig.make, attrs.evolve(rig.cluster, members=members), rig.keys[2])
    async with rig.running(mover, peer):
        await rig.exchange(mover, peer, b"before")
        _tell(rig, members, mover, peer)
        async with rig.running(late):
            await rig.exchange(mover, late, b"at the new address")
        await rig.exchange(mover, peer, b"after")


async def _two_addresses(rig: Rig) -> None:
    """A key that is listed twice is reached at the address that works."""
    steady, (first, second, third) = rig.endpoint(0), rig.cluster.members
    moved = _moved(second)
    mover = Endpoint(
        rig.make, attrs.evolve(rig.cluster, members=[first, moved, third]), rig.keys[1]
    )
    _tell(rig, [first, second, third, moved], steady)
    async with rig.running(steady, mover):
        await rig.exchange(steady, mover, b"found")
    require((1, b"found") in steady.received, "a frame arrived under its sender's second number")


async def _larger_frames(rig: Rig) -> None:
    """A raised limit holds on the links that are already open."""
    one, other = rig.endpoint(0), rig.endpoint(1)
    async with rig.running(one, other):
        await rig.exchange(one, other, b"before")
        _tell(rig, rig.cluster.members, one, other, extra=1000)
        await rig.deliver(one, other, bytes(rig.cluster.max_frame + 1000))


MEMBERSHIP_CHECKS = (
    Case(_new_numbers),
    Case(_newcomer),
    Case(_retired_key),
    Case(_new_key_at_an_old_address),
    Case(_new_address),
    Case(_two_addresses),
    Case(_larger_frames),
)
"""For a transport that has `set_members`. Call each like those of `TRANSPORT_CHECKS`."""
