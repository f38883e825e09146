"""Which clusters may follow which."""

from qofab._base.limits import SUCCESSOR_BYTES
from qofab.cluster import Cluster
from qofab.errors import ConfigError


def check_successor(current: Cluster, successor: Cluster) -> None:
    """Raise `ConfigError` with the reason, unless `successor` may follow `current`."""
    if reason := _misplaced(current, successor) or _unsafe(current, successor):
        raise ConfigError(f"cluster {successor.fingerprint} {reason}")


def _misplaced(current: Cluster, successor: Cluster) -> str | None:
    cure = f"make a successor of the cluster in force, {current.fingerprint}"
    if successor.chain != current.chain:
        return f"is of another chain: {cure}"
    if successor.generation > current.generation + 1:
        return f"follows a change that has not taken effect here: wait for that, or {cure}"
    if successor.parent != current.identity or successor.generation <= current.generation:
        return f"is stale, since it does not follow the cluster in force: {cure}"
    return None


def _unsafe(current: Cluster, successor: Cluster) -> str | None:
    old, new = ([member.public_key for member in each.members] for each in (current, successor))
    if (staying := len(set(old) & set(new))) <= current.f:
        return (
            f"is unsafe: {staying} of the members would stay, and more than f={current.f} must. "
            "Make the change in two steps"
        )
    if (current.consensus == "host") != (successor.consensus == "host"):
        return 'is unsafe: a running node cannot take up or give up the consensus "host"'
    if successor.block_version < current.block_version:
        return "is unsafe: an earlier block_version would let a payload execute again"
    reuses_coins = not set(current.coin_keys).isdisjoint(successor.coin_keys)
    if reuses_coins and (old, current.f, current.coin_keys) != (
        (new, successor.f, successor.coin_keys)
    ):
        return (
            'is unsafe: under consensus "async", a change of members or of f needs newly dealt '
            "coin shares. Give it the coin_keys of deal_coin"
        )
    lacking = [node for node, member in enumerate(successor.members) if member.address is None]
    if lacking and all(member.address for member in current.members):
        return f"is unsafe: its node {lacking[0]} has no address, so nobody could reach it"
    if (size := len(bytes(successor))) > SUCCESSOR_BYTES:
        return f"is too large: it takes {size} bytes, and the limit is {SUCCESSOR_BYTES}"
    return None
