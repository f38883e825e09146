"""The bytes of a sealed payload, and the function that gives its verdict.

Everything in an envelope follows from its payload, its label and one seed. So whoever learns the
seed can seal the payload again and compare. An envelope *opens* if some seed gives its very bytes,
and is *void* otherwise. That depends on the envelope and the committee alone, which is why nodes
need no consensus on it. docs/formats.md gives the format.

Version 2 pads the payload. It also mixes the committee into all that follows from the seed, but
for the signer. So a wallet can seal one payload for two committees under one signer, and the
shares of the one tell nothing of the other's.

Any thread may call these functions. Opening takes many envelopes at once, and does each kind of
operation for all of them in one loop. That keeps its code in the processor's caches.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from hashlib import sha256
from hmac import compare_digest
from math import prod
from operator import mul
from typing import NamedTuple, TypeAlias

import attrs
import numpy as np
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from nacl import bindings as sodium
from nacl.exceptions import CryptoError

from qofab._base.parameters import ENVELOPE_TAGS
from qofab.cluster import Cluster, NodeKey
from qofab.errors import UsageError
from qofab.events import Opened

_TAG_WORDS = np.frombuffer(b"".join(ENVELOPE_TAGS), "<u8")
PRIME = 2**255 - 19
MAX_LABEL = 2**16 - 1

VERSION_AT = 7
COMMITTEE = slice(8, 40)
SIGNER = slice(40, 72)
POINT = slice(72, 104)
SLOTS_AT = 104
SLOT_SIZE = 64
_MAC_SIZE = 16
_SIGNATURE_SIZE = 64
_NONCE = bytes(12)
"""Each key encrypts one payload only. Two labels reuse the tag's key, so a tag proves nothing."""
_SMALLEST_PADDED = 256
_REMEMBERED = 2**15

_checked: list[dict[bytes, bool]] = [{}, {}]
"""Whether each of the latest signatures holds: the newest of them, and those before."""


@attrs.frozen
class Committee:
    """Those among whom a seed is shared. Any f + 1 of them can recover it."""

    chain: bytes
    f: int
    curve_keys: tuple[bytes, ...]
    version: int = 1
    """That of the envelopes that are sealed for it. Earlier ones open too."""
    identity: bytes = attrs.field(init=False)

    @identity.default
    def _identity(self) -> bytes:
        return hashed(b"committee", self.chain, _short(self.f), *self.curve_keys)

    @property
    def overhead(self) -> int:
        """How much longer an envelope is than its padded payload and its label."""
        return SLOTS_AT + SLOT_SIZE * len(self.curve_keys) + 2 + _MAC_SIZE + _SIGNATURE_SIZE


class Envelope(NamedTuple):
    """An envelope cut into its fields. Its signature has not been checked."""

    head: bytes
    label: bytes
    body: bytes
    signature: bytes

    @property
    def version(self) -> int:
        return self.head[VERSION_AT]

    @property
    def signer(self) -> bytes:
        return self.head[SIGNER]

    @property
    def point(self) -> bytes:
        return self.head[POINT]

    def slot(self, node: int) -> tuple[bytes, bytes]:
        """The node's wrapped share, and the hash of the share."""
        start = SLOTS_AT + SLOT_SIZE * node
        return self.head[start : start + 32], self.head[start + 32 : start + SLOT_SIZE]


class Unwrapped(NamedTuple):
    """A node's share, and the X25519 result that wrapped it, which must never leave the node."""

    node: int
    share: bytes
    shared: bytes


class Attempt(NamedTuple):
    """A seed to try on an envelope, and the slots of it that are already unwrapped."""

    envelope: Envelope
    seed: bytes
    known: Sequence[Unwrapped] = ()


_curve_point = lru_cache(maxsize=512)(X25519PublicKey.from_public_bytes)
"""The members' keys come again with each envelope."""


class CurveKey:
    """X25519, whose result is zero for a point of low order. Both libraries refuse such a point.

    OpenSSL takes a sixth less time, but holds Python's lock. Work in `parallel` uses libsodium.
    """

    def __init__(self, secret: bytes, *, parallel: bool = False) -> None:
        self._secret = secret
        self._key = None if parallel else X25519PrivateKey.from_private_bytes(secret)

    @property
    def point(self) -> bytes:
        if self._key is None:
            return sodium.crypto_scalarmult_base(self._secret)
        return self._key.public_key().public_bytes_raw()

    def exchange(self, point: bytes) -> bytes:
        try:
            if self._key is None:
                return sodium.crypto_scalarmult(self._secret, point)
            return self._key.exchange(_curve_point(point))
        except (CryptoError, ValueError):
            return bytes(32)


Exchange: TypeAlias = tuple[bytes, list[bytes]]
"""An envelope's point, and its X25519 result with each member."""


def committee_of(cluster: Cluster) -> Committee:
    if not isinstance(cluster, Cluster):
        raise UsageError(f"cluster must be a Cluster, not {type(cluster).__name__}")
    keys = tuple([each.curve_key for each in cluster.members])
    return Committee(cluster.chain, cluster.f, keys, cluster.block_version)


def in_version(committee: Committee, version: int) -> Committee:
    return committee if committee.version == version else attrs.evolve(committee, version=version)


def curve_secret(cluster: Cluster, key: NodeKey) -> bytes | None:
    """The key that unwraps a member's shares, unless the cluster names another for that member.

    With the wrong key a node would call good envelopes void. Together with f liars, that would
    split the verdict.
    """
    secret = key.derive("curve")
    stated = cluster.members[cluster.index(key)].curve_key
    return secret if sodium.crypto_scalarmult_base(secret) == stated else None


def is_envelope(payload: bytes) -> bool:
    """Whether the payload begins with the tag of an envelope. It may still be void."""
    return payload[:8] in ENVELOPE_TAGS


def envelope_positions(payloads: Sequence[bytes], version: int) -> list[int]:
    """Where the envelopes stand. It is run on every payload, so it has no loop in Python."""
    starts = np.fromiter(payloads, "S8", len(payloads)).view("<u8")  # Cut, or filled with zeros.
    found = (starts == _TAG_WORDS[0]) | (starts == _TAG_WORDS[version - 1])
    positions: list[int] = found.nonzero()[0].tolist()
    return positions


def for_other_committees(committee: Committee, payloads: Sequence[bytes]) -> list[bytes]:
    envelopes = [payloads[at] for at in envelope_positions(payloads, committee.version)]
    return [envelope for envelope in envelopes if is_for_another(committee, envelope)]


def is_for_another(committee: Committee, payload: bytes) -> bool:
    """Whether the payload is an envelope that does not name this committee."""
    is_sealed = payload[:8] in ENVELOPE_TAGS[: committee.version]
    return is_sealed and payload[COMMITTEE] != committee.identity


def read_label(cluster: Cluster, envelope: bytes) -> tuple[bytes, bytes] | None:
    """The signer and the label of an envelope for this cluster whose signature holds, or None.

    Until the envelope is opened, only whoever sealed it can sign as that signer, so a voucher in
    the label that names the signer cannot be moved to another envelope. This is for `admit`.
    Charge by `block.entries`, which shows each signer once. The envelope may still turn out void.
    """
    if not isinstance(envelope, bytes):
        raise UsageError(f"an envelope must be bytes, not {type(envelope).__name__}")
    found = parse(committee_of(cluster), envelope)
    return (found.signer, found.label) if found and is_signed(found) else None


# Sealing


def seal_with(committee: Committee, seed: bytes, payload: bytes, label: bytes = b"") -> bytes:
    """The envelope that follows from `seed`, which must never be used for another payload."""
    signer, signing_key = signer_of(seed)
    head = make_head(
        committee, signer, exchange_with_all(committee, seed), split(committee, seed), label
    )
    body = encrypt(seed, head, pad(payload, committee.version))
    return head + body + sign(signing_key, head, body)


def split(committee: Committee, seed: bytes, count: int | None = None) -> list[bytes]:
    """Shamir's shares of the seed: node i gets the polynomial's value at i + 1."""
    root = _root(seed, committee.version, committee.identity)
    terms = [hashed(b"term", root, _short(power)) for power in range(committee.f, 0, -1)]
    coefficients = [int.from_bytes(term) for term in (*terms, seed)]
    shares = []
    for x in range(1, (count or len(committee.curve_keys)) + 1):
        y = 0
        for coefficient in coefficients:
            y = (y * x + coefficient) % PRIME
        shares.append(y.to_bytes(32))
    return shares


def signer_of(seed: bytes) -> tuple[bytes, bytes]:
    """The public and the secret key that sign the envelope."""
    return sodium.crypto_sign_seed_keypair(hashed(b"signer", seed))


def exchange_with_all(
    committee: Committee, seed: bytes, known: Iterable[Unwrapped] = (), *, parallel: bool = False
) -> Exchange:
    """A node that seals again passes what it unwrapped, which saves one multiplication."""
    ephemeral = hashed(b"ephemeral", _root(seed, committee.version, committee.identity))
    given = {slot.node: slot.shared for slot in known}
    key, members = CurveKey(ephemeral, parallel=parallel), enumerate(committee.curve_keys)
    return key.point, [given.get(node) or key.exchange(public) for node, public in members]


def make_head(
    committee: Committee, signer: bytes, exchanged: Exchange, shares: Sequence[bytes], label: bytes
) -> bytes:
    point, shared = exchanged
    parts = [ENVELOPE_TAGS[committee.version - 1], committee.identity, signer, point]
    context = mask_context(committee, signer, point)
    masks = [_mask(context, node, each) for node, each in enumerate(shared)]
    wrapped = _xor(b"".join(shares), b"".join(masks))
    for node, share in enumerate(shares):
        parts += wrapped[32 * node : 32 * node + 32], share_hash(node, share)
    return b"".join([*parts, _short(len(label)), label])


def padded_size(size: int, version: int) -> int:
    """Short payloads all look alike. Longer ones grow by at most a sixteenth, as under Padmé."""
    if version == 1:
        return size
    size = max(size + 1, _SMALLEST_PADDED)
    exponent = size.bit_length() - 1
    step = 1 << exponent - exponent.bit_length()
    return -(-size // step) * step


def pad(payload: bytes, version: int) -> bytes:
    size = padded_size(len(payload), version)
    return payload if version == 1 else (payload + b"\x80").ljust(size, b"\0")


def encrypt(seed: bytes, head: bytes, padded: bytes) -> bytes:
    return ChaCha20Poly1305(_key(seed, head)).encrypt(_NONCE, padded, head)


def sign(signing_key: bytes, head: bytes, body: bytes) -> bytes:
    return sodium.crypto_sign(hashed(b"envelope", head, body), signing_key)[:_SIGNATURE_SIZE]


# Opening


def parse(committee: Committee, data: bytes) -> Envelope | None:
    """The fields of an envelope for this committee, unless it is none or is cut short."""
    if data[COMMITTEE] != committee.identity or data[:8] not in ENVELOPE_TAGS[: committee.version]:
        return None
    label_at = SLOTS_AT + SLOT_SIZE * len(committee.curve_keys) + 2
    body_at = label_at + int.from_bytes(data[label_at - 2 : label_at])
    signature_at = len(data) - _SIGNATURE_SIZE
    if signature_at - body_at < _MAC_SIZE:
        return None
    head, body = data[:body_at], data[body_at:signature_at]
    return Envelope(head, head[label_at:], body, data[signature_at:])


def is_signed(envelope: Envelope) -> bool:
    """The answer is remembered, since both a host's `admit` and the opening ask."""
    signed = envelope.signature + hashed(b"envelope", envelope.head, envelope.body)
    newer, older = _checked
    if (holds := newer.get(signed, older.get(signed))) is None:
        try:
            holds = bool(sodium.crypto_sign_open(signed, envelope.signer))
        except CryptoError:
            holds = False
        newer[signed] = holds
        if len(newer) >= _REMEMBERED:
            _checked[:] = {}, newer
    return holds


def unwrap_all(
    committee: Committee,
    envelopes: Sequence[Envelope],
    node: int,
    secret: bytes,
    *,
    parallel: bool = False,
    privately: bool = False,
) -> list[Unwrapped | None]:
    """The shares of the node whose X25519 key is `secret`. None means that an envelope is void.

    The signature comes first. Otherwise a thief could change one byte of a waiting envelope, have
    the copy ordered, and open the original with the shares that the nodes then publish. A share
    that is unwrapped `privately` skips that check, and must never leave the node.
    """
    signed = [privately or is_signed(each) for each in envelopes]
    key = CurveKey(secret, parallel=parallel)
    shared = [
        key.exchange(each.point) if ok else None for each, ok in zip(envelopes, signed, strict=True)
    ]
    return [
        open_slot(committee, envelope, node, result) if result else None
        for envelope, result in zip(envelopes, shared, strict=True)
    ]


def open_slot(
    committee: Committee, envelope: Envelope, node: int, shared: bytes
) -> Unwrapped | None:
    context = mask_context(committee, envelope.signer, envelope.point)
    wrapped, promised = envelope.slot(node)
    share = _xor(wrapped, _mask(context, node, shared))
    return Unwrapped(node, share, shared) if share_hash(node, share) == promised else None


def is_share(envelope: Envelope, node: int, share: bytes) -> bool:
    return envelope.head.startswith(share_hash(node, share), SLOTS_AT + SLOT_SIZE * node + 32)


def combine(shares: Mapping[int, bytes]) -> bytes:
    """The seed that the shares of f + 1 nodes give."""
    nodes = tuple(sorted(shares))
    total: int = sum(map(mul, [int.from_bytes(shares[node]) for node in nodes], _weights(nodes)))
    return (total % PRIME).to_bytes(32)


def decrypt(envelope: Envelope, seed: bytes) -> bytes | None:
    """The payload, if the body decrypts and is well padded. Only `open_all` gives the verdict."""
    if len(seed) != 32 or int.from_bytes(seed) >= PRIME:
        return None
    head = envelope.head
    try:
        padded = ChaCha20Poly1305(_key(seed, head)).decrypt(_NONCE, envelope.body, head)
    except InvalidTag:
        return None
    if head[VERSION_AT] == 1:
        return padded
    payload = padded.rstrip(b"\0")[:-1]
    return payload if pad(payload, head[VERSION_AT]) == padded else None


def open_all(
    committee: Committee, attempts: Sequence[Attempt], *, parallel: bool = False
) -> list[bytes | None]:
    """For each, the payload, if sealing it again with that seed gives the very same envelope.

    A thief's altered copy of a waiting envelope can come here with the victim's seed. So the
    signature is compared first, and in constant time. Otherwise the time taken could tell the
    thief that signature, or the padding of a body that it has changed.
    """
    signers = [signer_of(each.seed) for each in attempts]
    signed = [
        compare_digest(sign(key, envelope.head, envelope.body), envelope.signature)
        for (envelope, _, _), (_, key) in zip(attempts, signers, strict=True)
    ]
    # A body that decrypts under this head and key would be the same if it were encrypted again.
    payloads = [decrypt(*attempts[at][:2]) if ok else None for at, ok in enumerate(signed)]
    rest = {
        at: (in_version(committee, envelope.version), seed, known)
        for at, (envelope, seed, known) in enumerate(attempts)
        if payloads[at] is not None
    }
    exchanged = {at: exchange_with_all(*each, parallel=parallel) for at, each in rest.items()}
    for at, (group, seed, _) in rest.items():
        envelope, shares = attempts[at].envelope, split(group, seed)
        if make_head(group, signers[at][0], exchanged[at], shares, envelope.label) != envelope.head:
            payloads[at] = None
    return payloads


def open_envelope(committee: Committee, data: bytes, seed: bytes) -> Opened | None:
    """What the envelope holds, if this seed opens it. Any bytes at all may be given."""
    if (envelope := parse(committee, data)) is None:
        return None
    [payload] = open_all(committee, [Attempt(envelope, seed)])
    return None if payload is None else Opened(payload, envelope.label, seed)


def peek(committee: Committee, data: bytes, seed: bytes) -> Opened | None:
    """The contents of an envelope that is known to open, if this is its seed.

    A client can make a body that decrypts under two keys, so the seed must also give a share
    that the envelope commits to. That leaves one seed, at a small part of the cost of sealing.
    """
    envelope = parse(committee, data)
    if envelope is None or (payload := decrypt(envelope, seed)) is None:
        return None
    [share] = split(in_version(committee, envelope.version), seed, 1)
    return Opened(payload, envelope.label, seed) if is_share(envelope, 0, share) else None


# The parts that both directions share


def hashed(name: bytes, *parts: bytes) -> bytes:
    return sha256(b"".join([b"qofab seal ", name, b"\0", *parts])).digest()


def _root(seed: bytes, version: int, committee: bytes) -> bytes:
    """What the polynomial's other terms, the point and the key follow from."""
    return seed if version == 1 else hashed(b"root", committee, seed)


def _key(seed: bytes, head: bytes) -> bytes:
    return hashed(b"key", _root(seed, head[VERSION_AT], head[COMMITTEE]))


def mask_context(committee: Committee, signer: bytes, point: bytes) -> bytes:
    """It covers the signer, so that slots copied under a thief's signature unwrap to noise."""
    return b"qofab seal pad\0" + committee.identity + signer + point


# These two run for each slot of each envelope, so they spell out what `hashed` would do.


def _mask(context: bytes, node: int, shared: bytes) -> bytes:
    return sha256(context + node.to_bytes(2) + shared).digest()


def share_hash(node: int, share: bytes) -> bytes:
    return sha256(b"qofab seal share\0" + node.to_bytes(2) + share).digest()


@lru_cache(maxsize=256)
def _weights(nodes: tuple[int, ...]) -> list[int]:
    """Lagrange's coefficients at zero."""
    return [
        prod(other + 1 for other in nodes if other != node)
        * pow(prod(other - node for other in nodes if other != node), -1, PRIME)
        % PRIME
        for node in nodes
    ]


def _xor(first: bytes, second: bytes) -> bytes:
    return (int.from_bytes(first) ^ int.from_bytes(second)).to_bytes(len(first))


def _short(number: int) -> bytes:
    return number.to_bytes(2)
