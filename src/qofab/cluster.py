"""Who the nodes are, what they agree on before they start, and how many make a quorum."""

import hashlib
from collections.abc import Iterable
from functools import cached_property

import attrs
import msgpack
from nacl import bindings as sodium

from qofab._base.address import split_address
from qofab._base.group import is_point
from qofab._base.limits import Limits, frame_limit
from qofab._base.parameters import PROTOCOLS, check_choice, check_parameters
from qofab.errors import ConfigError

__all__ = ["Cluster", "Limits", "Member", "NodeKey"]

_MEMBER_KEYS = ("public_key", "certificate", "curve_key")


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
    agree on a time for each block.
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

    @f.default
    def _largest_f(self) -> int:
        return (self.n - 1) // 3

    def __attrs_post_init__(self) -> None:
        check_parameters(self.n, self.f, self.kappa, self.rule)
        check_choice("consensus", self.consensus, PROTOCOLS)
        if not isinstance(self.limits, Limits):
            raise ConfigError(f"limits must be a Limits object, not {type(self.limits).__name__}")
        if type(self.timestamps) is not bool:
            raise ConfigError(f"timestamps must be True or False, not {self.timestamps!r}")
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
                "make the cluster with generate_cluster or `qofab init --consensus async`"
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
        members = [[getattr(member, name) for name in _MEMBER_KEYS] for member in self.members]
        limits = [self.limits.max_payload, self.limits.pending_payloads, self.limits.pending_bytes]
        facts = [members, self.f, self.kappa, self.rule, self.consensus, limits, self.coin_keys]
        if self._options:
            facts.append(sorted(self._options.items()))
        return hashlib.sha256(msgpack.packb(["qofab cluster", 1, *facts])).digest()

    @property
    def _options(self) -> dict[str, int]:
        """The optional parameters in use. Those not in use leave no trace in identity or file."""
        return {"timestamps": True} if self.timestamps else {}

    @property
    def chain(self) -> bytes:
        """The identity of the chain's first cluster."""
        return self.identity

    @property
    def fingerprint(self) -> str:
        """The start of `identity`, for operators to compare."""
        return self.identity[:16].hex("-", 2)

    def index(self, key: NodeKey) -> int:
        """The number of the node that `key` belongs to."""
        if not isinstance(key, NodeKey):
            raise ConfigError(f"the key must be a NodeKey, not {type(key).__name__}")
        for node, member in enumerate(self.members):
            if member.public_key == key.public_key:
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
