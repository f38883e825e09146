"""Making keys and clusters. This is outside the core: it draws randomness."""

import datetime
import hashlib
import secrets
from collections.abc import Sequence

from nacl import bindings as sodium

from qofab._base.parameters import BLOCK_VERSION, EPOCH_HEIGHTS, check_parameters, check_size
from qofab.cluster import Cluster, Limits, Member, NodeKey
from qofab.errors import ConfigError


def generate_key() -> NodeKey:
    """A new secret key."""
    return NodeKey(secrets.token_bytes(32))


def make_member(key: NodeKey, address: str | None = None) -> Member:
    """The public entry that the owner of `key` gives to the other operators."""
    curve_key = sodium.crypto_scalarmult_base(key.derive("curve"))
    return Member(key.public_key, _certificate(key), curve_key, address)


def generate_cluster(
    n: int,
    f: int | None = None,
    kappa: int = 0,
    rule: str = "stream",
    consensus: str = "pbft",
    addresses: Sequence[str] | None = None,
    *,
    limits: Limits | None = None,
    timestamps: bool = False,
    epoch_heights: int | None = EPOCH_HEIGHTS,
    remember_epochs: int | None = None,
    block_version: int = BLOCK_VERSION,
    seed: int | None = None,
) -> tuple[Cluster, list[NodeKey]]:
    """A cluster of `n` nodes and their keys. The caller learns every secret.

    `seed` makes the keys repeatable, and so guessable: it is for tests only.
    """
    check_size(n)
    f = (n - 1) // 3 if f is None else f
    check_parameters(n, f, kappa, rule)
    if addresses is not None and (isinstance(addresses, str) or len(addresses) != n):
        raise ConfigError(f'addresses must be a list of {n} strings, "host:port" for each node')
    root = NodeKey(hashlib.sha256(repr(seed).encode()).digest()) if seed is not None else None
    root = root or generate_key()
    coin_keys, shares = _deal(root, n, n - f) if consensus == "async" else ([], [])
    keys = [
        NodeKey(root.derive(f"node {node}"), coin_share=shares[node] if shares else None)
        for node in range(n)
    ]
    cluster = Cluster(
        [make_member(key, addresses[node] if addresses else None) for node, key in enumerate(keys)],
        f=f,
        kappa=kappa,
        rule=rule,
        consensus=consensus,
        limits=Limits() if limits is None else limits,
        coin_keys=coin_keys,
        timestamps=timestamps,
        epoch_heights=epoch_heights,
        remember_epochs=remember_epochs,
        block_version=block_version,
    )
    return cluster, keys


def deal_coin(n: int, f: int | None = None) -> tuple[list[bytes], list[bytes]]:
    """For a successor with consensus "async": its `coin_keys`, and each member's secret share."""
    check_size(n)
    f = (n - 1) // 3 if f is None else f
    check_parameters(n, f, 0, "stream")
    return _deal(generate_key(), n, n - f)


def _deal(root: NodeKey, n: int, threshold: int) -> tuple[list[bytes], list[bytes]]:
    """The public keys of Shamir shares, and the shares: node i gets the value at i + 1."""
    coefficients = [
        sodium.crypto_core_ed25519_scalar_reduce(
            root.derive(f"coin {power} low") + root.derive(f"coin {power} high")
        )
        for power in range(threshold)
    ]
    shares = []
    for node in range(n):
        x, y = (node + 1).to_bytes(32, "little"), bytes(32)
        for coefficient in coefficients:
            y = sodium.crypto_core_ed25519_scalar_mul(y, x)
            y = sodium.crypto_core_ed25519_scalar_add(y, coefficient)
        shares.append(y)
    return list(map(sodium.crypto_scalarmult_ed25519_base_noclamp, shares)), shares


def _certificate(key: NodeKey) -> bytes:
    """A self-signed certificate to be pinned whole: a unique subject, no CA, no expiry."""
    from cryptography import x509
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from cryptography.hazmat.primitives.serialization import Encoding

    private = Ed25519PrivateKey.from_private_bytes(key.derive("tls"))
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, key.public_key.hex())])
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(private.public_key())
        .serial_number(1)
        .not_valid_before(datetime.datetime(2000, 1, 1))
        .not_valid_after(datetime.datetime(9999, 12, 31, 23, 59, 59))
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(private, None)
    )
    return certificate.public_bytes(Encoding.DER)
