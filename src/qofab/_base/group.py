"""The prime-order group of Ed25519, where versions of libsodium differ about it.

pynacl may be linked to the system's libsodium, and nodes must agree whichever that is.
"""

from nacl import bindings as sodium
from nacl.exceptions import CryptoError

ORDER = 2**252 + 27742317777372353535851937790883648493

_PRIME = 2**255 - 19
_A = 486662
"""The curve in Montgomery form is v^2 = u^3 + A u^2 + u."""
_SIGN_BIT = 1 << 255
_NEUTRAL = (1).to_bytes(32, "little")
_MINUS_ONE = (ORDER - 1).to_bytes(32, "little")


def is_point(data: object) -> bool:
    """Whether this is the one encoding of a point of the group, and not of the neutral one.

    libsodium checks that before it multiplies, but up to 1.0.20 it also accepts such a point plus
    the one of order 2 (CVE-2025-69277). So check here too that ORDER times the point is neutral.
    """
    if type(data) is not bytes or len(data) != 32:
        return False
    try:
        opposite = sodium.crypto_scalarmult_ed25519_noclamp(_MINUS_ONE, data)
    except CryptoError:
        return False
    return sodium.crypto_core_ed25519_add(opposite, data) == _NEUTRAL


def point_from(data: bytes) -> bytes:
    """Map 32 bytes to the group by Elligator 2. The time taken varies, so they must be public.

    The result is that of `crypto_core_ed25519_from_uniform`, which libsodium is dropping. Coins
    depend on it, so it can never change.
    """
    negative, r = divmod(int.from_bytes(data, "little"), _SIGN_BIT)
    u = -_A * pow(1 + 2 * r * r, -1, _PRIME)
    try:
        return _eight_times(u, negative)
    except CryptoError:  # Exactly one of the two is the coordinate of a point.
        return _eight_times(-u - _A, negative)


def _eight_times(u: int, negative: int) -> bytes:
    """Eight times the point with Montgomery coordinate `u`, which is always in the group."""
    y = (u - 1) * pow(u + 1, -1, _PRIME) % _PRIME
    point = (y + negative * _SIGN_BIT).to_bytes(32, "little")
    for _ in range(3):
        point = sodium.crypto_core_ed25519_add(point, point)
    return point
