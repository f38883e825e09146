"""Who the nodes are, what they agree on before they start, and how many make a quorum."""

import hashlib
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any

import attrs
import msgpack
from nacl import bindings as sodium

from qofab._base.group import is_point
from qofab._base.limits import MAX_ITEMS, Limits, frame_limit
from qofab._base.parameters import (
    BLOCK_VERSION,
    PROTOCOLS,
    check_choice,
    check_epochs,
    check_parameters,
    split_address,
)
from qofab.errors import ConfigError, FormatError

__all__ = ["Cluster", "Limits", "Member", "NodeKey"]

_MEMBER_KEYS = ("public_key", "certificate", "curve_key")
_OPTIONS = ("timestamps", "validate_version", "epoch_heights", "generation", "origin", "parent")
_HISTORY = ("generation", "origin", "parent", "epoch")


def _is_key(value: object) -> bool:
    return type(value) is bytes and len(value) == 32


@attrs.frozen
class NodeKey:
    """One node's secrets. Its keys for signing, TLS and CURVE all derive from `secret`."""

    secret: bytes = attrs.field(repr=False)
    coin_share: bytes | None = attrs.field(default=None, repr=False, kw_only=True)
    public_key: bytes = attrs.field(init=False, repr=bytes.hex)

    @public_key.default
    def _public_key(self) -> bytes:
        if not _is_key(self.secret):
            raise ConfigError("the secret of a key must be 32 bytes")
        if self.coin_share is not None and not _is_key(self.coin_share):
            raise ConfigError("the coin share of a key must be 32 bytes")
        return sodium.crypto_sign_seed_keypair(self.derive("signing"))[0]

    def derive(self, purpose: str) -> bytes:
        """32 secret bytes that are independent of those for any other purpose."""
        return hashlib.blake2b(b"qofab " + purpose.encode(), key=self.secret).digest()[:32]


@attrs.frozen
class Member:
    """What everyone may know of a node: its three public credentials and where it listens."""

    public_key: bytes = attrs.field(repr=bytes.hex)
    certificate: bytes = attrs.field(repr=False)
    curve_key: bytes = attrs.field(repr=False)
    address: str | None = None

    def __attrs_post_init__(self) -> None:
        if not is_point(self.public_key):
            raise ConfigError("public_key is not a valid Ed25519 public key of 32 bytes")
        if type(self.certificate) is not bytes or not self.certificate:
            raise ConfigError("certificate must be the bytes of a DER certificate")
        if not _is_key(self.curve_key):
            raise ConfigError("curve_key must be 32 bytes")
        if self.address is not None:
            split_address(self.address)


def _members(members: Iterable[Member]) -> tuple[Member, ...]:
    found = tuple(members) if isinstance(members, Iterable) else (members,)
    for member in found:
        if not isinstance(member, Member):
            raise ConfigError(f"members must be Member objects, not {type(member).__name__}")
    return found


def _coin_keys(keys: Iterable[bytes]) -> tuple[bytes, ...]:
    return tuple(keys)


@attrs.frozen(slots=False)
class Cluster:
    """The members, numbered from 0 in the order given, and the parameters that they share.

    `f` defaults to the largest number of faulty nodes that n allows. With `timestamps`, the nodes
    agree on a time for each block. `validate_version` names the host's rule for valid payloads.
    With `epoch_heights`, an epoch ends by itself after about so many heights. A payload is a
    duplicate if this epoch or the `remember_epochs` before delivered it; None is for ever.
    `block_version` names the rules that make blocks: a cluster from before it existed has 1.
    The fields after those are set by `successor`.
    """

    members: tuple[Member, ...] = attrs.field(converter=_members)
    f: int = attrs.field(kw_only=True)
    kappa: int = attrs.field(default=0, kw_only=True)
    rule: str = attrs.field(default="stream", kw_only=True)
    consensus: str = attrs.field(default="pbft", kw_only=True)
    limits: Limits = attrs.field(factory=Limits, kw_only=True)
    coin_keys: tuple[bytes, ...] = attrs.field(
        default=(), converter=_coin_keys, kw_only=True, repr=False
    )
    timestamps: bool = attrs.field(default=False, kw_only=True)
    validate_version: int = attrs.field(default=0, kw_only=True)
    epoch_heights: int | None = attrs.field(default=None, kw_only=True)
    remember_epochs: int | None = attrs.field(default=None, kw_only=True)
    block_version: int = attrs.field(default=BLOCK_VERSION, kw_only=True)
    generation: int = attrs.field(default=0, kw_only=True)
    """How many changes lie between the chain's first cluster and this one."""
    origin: bytes = attrs.field(default=b"", kw_only=True, repr=False)
    parent: bytes = attrs.field(default=b"", kw_only=True, repr=False)
    """The identities of the chain's first cluster and of the one before this. Empty at first."""
    epoch: int = attrs.field(kw_only=True, eq=False, repr=False)
    """The epoch that signatures and frames name. It is no part of the identity or the file."""

    @epoch.default
    def _earliest_epoch(self) -> int:
        return self.generation

    @f.default
    def _largest_f(self) -> int:
        return (self.n - 1) // 3

    def __attrs_post_init__(self) -> None:
        check_parameters(self.n, self.f, self.kappa, self.rule)
        check_choice("consensus", self.consensus, PROTOCOLS)
        if not isinstance(self.limits, Limits):
            raise ConfigError(f"limits must be a Limits object, not {type(self.limits).__name__}")
        object.__setattr__(self, "limits", self.limits._for_rule(self.rule))
        if type(self.timestamps) is not bool:
            raise ConfigError(f"timestamps must be True or False, not {self.timestamps!r}")
        for name in ("validate_version", "generation", "epoch"):
            if type(number := getattr(self, name)) is not int or not 0 <= number < 2**32:
                raise ConfigError(f"{name} must be a whole number below 2**32, not {number!r}")
        check_epochs(self.epoch_heights, self.remember_epochs)
        if type(self.block_version) is not int or not 1 <= self.block_version <= BLOCK_VERSION:
            raise ConfigError(
                f"this qofab knows block_version 1 to {BLOCK_VERSION}, not {self.block_version!r}"
            )
        for link in (self.origin, self.parent):
            if not (_is_key(link) if self.generation else link == b""):
                raise ConfigError(
                    "a successor, and no other cluster, has a generation and 32 bytes each of "
                    "origin and parent: make it with Cluster.successor"
                )
        for name in (*_MEMBER_KEYS, "address"):
            seen: dict[object, int] = {}
            for node, member in enumerate(self.members):
                value = getattr(member, name)
                if value is not None and seen.setdefault(value, node) != node:
                    raise ConfigError(
                        f"duplicate member: nodes {seen[value]} and {node} have the same {name}"
                    )
        if self.consensus != "async":
            if self.coin_keys:
                raise ConfigError('only a cluster with consensus "async" has coin keys')
        elif len(self.coin_keys) != self.n or not all(map(is_point, self.coin_keys)):
            raise ConfigError(
                'consensus "async" needs a valid coin key for each member, from a dealer: '
                "make the cluster with generate_cluster or `qofab init --consensus async`, "
                "and give a successor the coin_keys of deal_coin"
            )

    @cached_property
    def n(self) -> int:
        return len(self.members)

    @cached_property
    def quorum(self) -> int:
        """The signers that a certificate needs: any two such sets share a correct node."""
        return (self.n + self.f) // 2 + 1

    @cached_property
    def max_frame(self) -> int:
        """The size of the largest frame that a correct node sends, in bytes."""
        return frame_limit(self.n, self.limits)

    @cached_property
    def identity(self) -> bytes:
        """A hash of everything but the addresses. Every signature covers it."""
        return _identity(self._items())

    @property
    def _options(self) -> dict[str, int | bytes]:
        """The optional parameters in use. Those not in use leave no trace in identity or file."""
        options = {name: value for name in _OPTIONS if (value := getattr(self, name))}
        if self.remember_epochs is not None:
            options["remember_epochs"] = self.remember_epochs
        if self.block_version > 1:
            options["block_version"] = self.block_version
        return options

    @property
    def chain(self) -> bytes:
        """The identity of the chain's first cluster."""
        return self.origin or self.identity

    @cached_property
    def digest(self) -> bytes:
        """A hash of the whole file, addresses too. An approval covers it."""
        return hashlib.sha256(bytes(self)).digest()

    def successor(self, **changes: Any) -> "Cluster":
        """The next cluster of this chain, with any parameters changed, or none.

        Unless it is given, f stays the largest that n allows if it was, and else stays as it is.
        A successor takes up the newest `block_version`.
        """
        names = [name for name in attrs.fields_dict(Cluster) if name not in _HISTORY]
        if unknown := sorted(changes.keys() - set(names)):
            raise ConfigError(f"a successor can change {', '.join(names)}, but not {unknown[0]}")
        changes["members"] = _members(changes.get("members", self.members))
        largest = (len(changes["members"]) - 1) // 3
        changes.setdefault("f", largest if self.f == (self.n - 1) // 3 else min(self.f, largest))
        changes.setdefault("limits", self._limits_under(changes.get("rule", self.rule)))
        changes.setdefault("block_version", BLOCK_VERSION)
        if changes.get("consensus", "async") != "async":
            changes.setdefault("coin_keys", ())
        history = self.generation + 1, self.chain, self.identity, self.epoch + 1
        changes.update(zip(_HISTORY, history, strict=True))
        return attrs.evolve(self, **changes)

    def _limits_under(self, rule: str) -> Limits:
        """These limits for a successor. A share that was one rule's default becomes the other's."""
        default = Limits()
        if self.limits.pending_payloads != default._for_rule(self.rule).pending_payloads:
            return self.limits
        return attrs.evolve(self.limits, pending_payloads=default.pending_payloads)._for_rule(rule)

    def in_epoch(self, epoch: int) -> "Cluster":
        """The same cluster, for signing and verifying in `epoch`."""
        return self if epoch == self.epoch else _in_epoch(self, epoch)

    def __bytes__(self) -> bytes:
        data: bytes = msgpack.packb(self._items())
        return data

    def _items(self) -> list[Any]:
        members = [attrs.astuple(member) for member in self.members]
        facts = [self.f, self.kappa, self.rule, self.consensus, attrs.astuple(self.limits)]
        return [1, members, *facts, self.coin_keys, sorted(self._options.items())]

    @staticmethod
    def from_bytes(data: bytes, *, identity: bytes | None = None) -> "Cluster":
        """Read what `bytes(cluster)` gave. Raises `FormatError` for anything else.

        Checking the keys is slow. With `identity`, any other cluster is refused before that.
        """
        return _from_bytes(bytes(data), identity)

    @property
    def fingerprint(self) -> str:
        """The start of `identity`, for operators to compare."""
        return self.identity[:16].hex("-", 2)

    def number_of(self, public_key: bytes) -> int | None:
        """The number of the member with this key, if there is one."""
        found = (node for node, each in enumerate(self.members) if each.public_key == public_key)
        return next(found, None)

    def index(self, key: NodeKey) -> int:
        """The number of the node that `key` belongs to."""
        if not isinstance(key, NodeKey):
            raise ConfigError(f"the key must be a NodeKey, not {type(key).__name__}")
        if (node := self.number_of(key.public_key)) is not None:
            return node
        raise ConfigError(
            f"the key {key.public_key.hex()[:16]}... is not a member of cluster {self.fingerprint}"
        )

    @cached_property
    def _signers(self) -> set[bytes]:
        """The public keys of the nodes that sign with this object."""
        return set()

    @cached_property
    def _verified(self) -> set[bytes]:
        """Signatures known to be good, shared by all who use this object. See `signing`."""
        return set()


def _identity(items: list[Any]) -> bytes:
    """From the items of a cluster's bytes."""
    version, members, *facts, options = items
    keys = [member[: len(_MEMBER_KEYS)] for member in members]
    facts += [options] if options else []
    return hashlib.sha256(msgpack.packb(["qofab cluster", version, keys, *facts])).digest()


@lru_cache(maxsize=16)
def _in_epoch(cluster: Cluster, epoch: int) -> Cluster:
    return attrs.evolve(cluster, epoch=epoch)


@lru_cache(maxsize=16)
def _from_bytes(data: bytes, identity: bytes | None) -> Cluster:
    """Every receipt after a change holds the same clusters, and checking their keys is slow."""
    try:
        items = msgpack.unpackb(data, max_array_len=MAX_ITEMS)
        if identity is not None and _identity(items) != identity:
            raise ValueError("it is not the one that is expected")
        _, members, f, kappa, rule, consensus, limits, coin_keys, options = items
        cluster = Cluster(
            [Member(*member) for member in members],
            f=f,
            kappa=kappa,
            rule=rule,
            consensus=consensus,
            limits=Limits(**dict(zip(attrs.fields_dict(Limits), limits, strict=True))),
            coin_keys=coin_keys,
            **dict([("block_version", 1), *options]),
        )
    except (ValueError, TypeError, LookupError, RecursionError, msgpack.UnpackException) as error:
        raise FormatError(f"this cannot be read as a cluster: {str(error)[:200]}") from None
    if bytes(cluster) != data:
        raise FormatError("this cannot be read as a cluster: it has another version or spelling")
    return cluster
