"""How one cluster differs from another, in lines for an operator to read before approving."""

from collections.abc import Iterator

import attrs

from qofab.cluster import Cluster, Member

_SHOWN_APART = ("members", "limits", "coin_keys", "generation", "origin", "parent", "epoch")


def report(current: Cluster, successor: Cluster) -> None:
    print(f"From {current.fingerprint} to {successor.fingerprint}:")
    print(*differences(current, successor), sep="\n")
    if successor.f < current.f:
        print(f"Note: it tolerates only {successor.f} faulty nodes, down from {current.f}.")
    print(f"Digest: {short_digest(successor.digest)}")


def short_digest(digest: bytes) -> str:
    """What operators compare before they approve. Unlike a fingerprint, it covers addresses."""
    return digest[:16].hex("-", 2)


def differences(old: Cluster, new: Cluster) -> list[str]:
    """Every difference but the place in the chain. Keys are shown whole, to be compared."""
    lines = [*_members(old, new), *_parameters(old, new)]
    return [f"  {line}" for line in lines or ["no member or parameter differs"]]


def _members(old: Cluster, new: Cluster) -> Iterator[str]:
    before = {member.public_key: node for node, member in enumerate(old.members)}
    after = {member.public_key for member in new.members}
    for node, member in enumerate(old.members):
        if member.public_key not in after:
            yield f"leaves: node {node}, {_name(member)}"
    for node, member in enumerate(new.members):
        if (number := before.get(member.public_key)) is None:
            yield f"joins: node {node}, {_name(member)}"
            continue
        was = old.members[number]
        if number != node:
            yield f"node {number} becomes node {node}"
        if was.address != member.address:
            yield f"node {number} moves: {_address(was)} -> {_address(member)}"
        if was.curve_key != member.curve_key:
            yield f"node {number} has another curve_key: {member.curve_key.hex()}"
        if was.certificate != member.certificate:
            yield f"node {number} has another certificate"


def _parameters(old: Cluster, new: Cluster) -> Iterator[str]:
    before, after = _values(old), _values(new)
    for name in before:
        if before[name] != after[name]:
            yield f"{name}: {before[name]} -> {after[name]}"
    if new.coin_keys and new.coin_keys != old.coin_keys:
        yield "the coin is newly dealt"


def _values(cluster: Cluster) -> dict[str, object]:
    names = ["n", *(name for name in attrs.fields_dict(Cluster) if name not in _SHOWN_APART)]
    return {name: getattr(cluster, name) for name in names} | attrs.asdict(cluster.limits)


def _name(member: Member) -> str:
    return f"at {_address(member)}, key {member.public_key.hex()}"


def _address(member: Member) -> str:
    return ascii(member.address)[1:-1] if member.address else "no address"
