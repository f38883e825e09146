"""The threshold coin of Cachin, Kursawe and Shoup, in the prime-order group of Ed25519.

A dealer has shared a secret x, so that node i holds x_i and everyone knows x_i * G. A coin's name
is hashed to a point H, and the coin is a hash of x * H. Node i's share is x_i * H, with a
Chaum-Pedersen proof that it used the same x_i. Any n - f shares give x * H; fewer say nothing.
"""

from collections.abc import Mapping
from functools import lru_cache, reduce
from hashlib import sha512
from math import prod
from typing import Annotated, TypeAlias

import attrs
from nacl import bindings as sodium

from qofab._base.codec import encode
from qofab._base.group import ORDER, is_point, point_from
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError

Point: TypeAlias = Annotated[bytes, 32]
Scalar: TypeAlias = Annotated[bytes, 32]

_times = sodium.crypto_scalarmult_ed25519_noclamp
_times_g = sodium.crypto_scalarmult_ed25519_base_noclamp


@attrs.frozen
class Share:
    point: Point
    challenge: Scalar
    response: Scalar


class Coin:
    """The coin of one view of one round."""

    def __init__(self, cluster: Cluster, round: int, view: int) -> None:
        self._cluster = cluster
        epoch = (cluster.epoch,) if cluster.epoch else ()
        name = _hash(b"name", cluster.identity, *epoch, round, view)
        self._base = sodium.crypto_core_ed25519_add(point_from(name[:32]), point_from(name[32:]))

    def share(self, node: int, secret: bytes) -> Share:
        """The nonce depends on the secret and the name alone, so a share is always the same."""
        nonce = sodium.crypto_core_ed25519_scalar_reduce(_hash(b"nonce", secret, self._base))
        point = _times(secret, self._base)
        challenge = self._challenge(node, point, _times_g(nonce), _times(nonce, self._base))
        product = sodium.crypto_core_ed25519_scalar_mul(challenge, secret)
        return Share(point, challenge, sodium.crypto_core_ed25519_scalar_add(nonce, product))

    def accepts(self, node: int, share: Share) -> bool:
        challenge, response = share.challenge, share.response
        if not (_is_scalar(challenge) and _is_scalar(response) and is_point(share.point)):
            return False
        claimed = _times(challenge, share.point)
        known = _times(challenge, self._cluster.coin_keys[node])
        first = sodium.crypto_core_ed25519_sub(_times_g(response), known)
        second = sodium.crypto_core_ed25519_sub(_times(response, self._base), claimed)
        return challenge == self._challenge(node, share.point, first, second)

    def leader(self, shares: Mapping[int, Share]) -> int:
        """The node that the coin names, given n - f accepted shares."""
        point = _interpolate({node: share.point for node, share in shares.items()}, at=0)
        return _number(_hash(b"value", point)) % self._cluster.n

    def _challenge(self, node: int, *points: bytes) -> bytes:
        facts = (self._cluster.coin_keys[node], self._base, *points)
        return sodium.crypto_core_ed25519_scalar_reduce(_hash(b"challenge", *facts))


def secret_of(cluster: Cluster, key: NodeKey) -> bytes:
    """The node's share of the dealer's secret, once it and the public keys prove to be sound."""
    node, secret = cluster.index(key), key.coin_share
    if secret is None:
        raise ConfigError(
            f'the key of node {node} has no coin share, which consensus "async" needs: '
            "use the key that the dealer made with this cluster"
        )
    if not holds_share(cluster, node, secret):
        raise ConfigError(f"the coin share of node {node} does not match the cluster's coin key")
    check_coin_keys(cluster)
    return secret


def holds_share(cluster: Cluster, node: int, secret: bytes) -> bool:
    return _is_scalar(secret) and _times_g(secret) == cluster.coin_keys[node]


def check_coin_keys(cluster: Cluster) -> None:
    if not _on_one_polynomial(cluster.coin_keys, cluster.n - cluster.f):
        raise ConfigError(
            f"the cluster's coin keys were not dealt together for n={cluster.n} and f={cluster.f}, "
            "so nodes could disagree on a coin: make the cluster anew"
        )


@lru_cache(maxsize=4)
def _on_one_polynomial(keys: tuple[bytes, ...], threshold: int) -> bool:
    """Two different polynomials do not meet at a place that is a hash of them both."""
    at = _number(_hash(b"check", *keys)) % ORDER
    first, whole = dict(enumerate(keys[:threshold])), dict(enumerate(keys))
    return _interpolate(first, at) == _interpolate(whole, at)


def _interpolate(points: Mapping[int, bytes], at: int) -> bytes:
    """Lagrange's formula in the exponent. Node i holds the polynomial's value at i + 1."""
    terms = []
    for node, point in points.items():
        others = [other for other in points if other != node]
        above = prod(at - other - 1 for other in others)
        below = prod(node - other for other in others)
        weight = above * pow(below, -1, ORDER) % ORDER
        terms.append(_times(weight.to_bytes(32, "little"), point))
    return reduce(sodium.crypto_core_ed25519_add, terms)


def _hash(*facts: object) -> bytes:
    return sha512(encode((b"qofab coin", *facts))).digest()


def _is_scalar(data: bytes) -> bool:
    return 0 < _number(data) < ORDER


def _number(data: bytes) -> int:
    return int.from_bytes(data, "little")
