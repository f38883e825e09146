"""pynacl may be linked to the system's libsodium, and nodes must agree whichever that is."""

import random
import sys
from functools import reduce

import attrs
import pytest
from nacl import bindings as sodium
from nacl._sodium import ffi, lib

import qofab
from qofab._base.group import ORDER, point_from
from qofab.errors import ConfigError
from qofab.vbc._async._coin import Coin, Share

CLUSTER, KEYS = qofab.generate_cluster(
    4, consensus="async", seed=0, block_version=1, epoch_heights=None
)
PRIME = 2**255 - 19
NEUTRAL = (1).to_bytes(32, "little")
OF_ORDER_TWO = (PRIME - 1).to_bytes(32, "little")
add = sodium.crypto_core_ed25519_add


def multiply(number, point):
    """Double and add, which libsodium does for any point of the curve."""

    def step(total, bit):
        return add(add(total, total), point if bit == "1" else NEUTRAL)

    return reduce(step, f"{number:b}", NEUTRAL)


class Lax:
    """libsodium 1.0.20, which takes a point plus the one of order 2 for a point of the group."""

    def __getattr__(self, name):
        return getattr(lib, name)

    def crypto_core_ed25519_is_valid_point(self, point):
        is_valid = lib.crypto_core_ed25519_is_valid_point
        return is_valid(point) or is_valid(add(point, OF_ORDER_TWO))

    def crypto_scalarmult_ed25519_noclamp(self, product, scalar, point):
        if not self.crypto_core_ed25519_is_valid_point(point):
            return -1
        ffi.memmove(product, multiply(int.from_bytes(scalar, "little"), point), 32)
        return 0


@pytest.fixture
def lax(monkeypatch):
    for module in ("crypto_core", "crypto_scalarmult"):
        monkeypatch.setattr(sys.modules[f"nacl.bindings.{module}"], "lib", Lax())
    assert sodium.crypto_core_ed25519_is_valid_point(add(KEYS[0].public_key, OF_ORDER_TWO))


def test_a_lax_library_lets_no_share_outside_the_group_in(lax):
    """An even challenge hides the added point from the proof."""
    coin, secret = Coin(CLUSTER, 1, 0), KEYS[0].coin_share
    good = coin.share(0, secret)
    assert coin.accepts(0, good)
    point, parities = add(good.point, OF_ORDER_TWO), set()
    for number in range(1, 13):
        nonce = number.to_bytes(32, "little")
        first = sodium.crypto_scalarmult_ed25519_base_noclamp(nonce)
        challenge = coin._challenge(0, point, first, multiply(number, coin._base))
        product = sodium.crypto_core_ed25519_scalar_mul(challenge, secret)
        response = sodium.crypto_core_ed25519_scalar_add(nonce, product)
        assert not coin.accepts(0, Share(point, challenge, response))
        parities.add(challenge[0] % 2)
    assert parities == {0, 1}


def test_a_lax_library_lets_no_member_key_outside_the_group_in(lax):
    member = attrs.evolve(CLUSTER.members[0])
    with pytest.raises(ConfigError, match="not a valid Ed25519 public key"):
        attrs.evolve(member, public_key=add(member.public_key, OF_ORDER_TWO))


def test_a_lax_library_lets_no_coin_key_outside_the_group_in(lax):
    *others, last = attrs.evolve(CLUSTER).coin_keys
    with pytest.raises(ConfigError, match="valid coin key"):
        attrs.evolve(CLUSTER, coin_keys=[*others, add(last, OF_ORDER_TWO)])


def test_coins_are_those_of_the_release_without_from_uniform(monkeypatch):
    monkeypatch.delattr(sodium, "crypto_core_ed25519_from_uniform", raising=False)
    leaders = ""
    for round in range(1, 33):
        coin = Coin(CLUSTER, round, round % 3)
        leaders += str(coin.leader({i: coin.share(i, KEYS[i].coin_share) for i in range(3)}))
    assert leaders == "23200113300133300133212001000101"


@pytest.mark.skipif(
    not hasattr(sodium, "crypto_core_ed25519_from_uniform"), reason="nothing to compare with"
)
def test_bytes_map_to_the_same_point_as_in_libsodium():
    edges = [0, 1, 2, ORDER, PRIME - 1, PRIME, PRIME + 1, 2**255 - 1]
    inputs = [(edge + sign).to_bytes(32, "little") for edge in edges for sign in (0, 2**255)]
    inputs += map(random.Random(0).randbytes, [32] * 500)
    for data in inputs:
        assert point_from(data) == sodium.crypto_core_ed25519_from_uniform(data)
