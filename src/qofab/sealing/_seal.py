"""Sealing a payload. This is outside the core: it draws the seed."""

import secrets
from collections.abc import Callable

from qofab._kernel.misuse import check_payloads
from qofab.cluster import Cluster
from qofab.errors import RefusedError, UsageError
from qofab.sealing._envelope import (
    MAX_LABEL,
    PRIME,
    Committee,
    committee_of,
    hashed,
    padded_size,
    seal_with,
    signer_of,
)

_SHORTEST_SECRET = 16


def seal(
    cluster: Cluster,
    payload: bytes,
    label: bytes | Callable[[bytes], bytes] = b"",
    *,
    secret: bytes | None = None,
    attempt: int = 0,
) -> bytes:
    """An envelope that hides `payload` until its place in the order is final.

    Submit it like any payload. The `label` is not hidden. It may be a function, which is given the
    envelope's signer and returns the label: see `qofab.read_label`.

    With a `secret` of random bytes that only the caller knows, the same call gives the same
    envelope, and its signer stays the same when the members change. So a retry is charged once.
    Another `attempt` gives another signer, whose label counts too. Without a secret, each call
    does.
    """
    if secret is None:
        return seal_checked(cluster, secrets.randbelow(PRIME).to_bytes(32), payload, label)
    committee = committee_of(cluster)
    check_payloads([payload])
    return seal_checked(cluster, derive_seed(committee, secret, payload, attempt), payload, label)


def derive_seed(committee: Committee, secret: bytes, payload: bytes, attempt: int = 0) -> bytes:
    """Version 1 would share one polynomial among two committees, so its seed names the one."""
    if type(secret) is not bytes or len(secret) < _SHORTEST_SECRET:
        raise UsageError(f"a secret must be at least {_SHORTEST_SECRET} random bytes")
    if type(attempt) is not int or not 0 <= attempt < 2**32:
        raise UsageError(f"attempt must be a whole number below 2**32, not {attempt!r}")
    scope = committee.identity if committee.version == 1 else committee.chain
    parts = scope, attempt.to_bytes(4), hashed(b"payload", payload), secret
    return (int.from_bytes(hashed(b"seed", *parts)) % PRIME).to_bytes(32)


def seal_checked(
    cluster: Cluster, seed: bytes, payload: bytes, label: bytes | Callable[[bytes], bytes]
) -> bytes:
    committee = committee_of(cluster)
    check_payloads([payload])
    if callable(label):
        label = label(signer_of(seed)[0])
    if type(label) is not bytes:
        raise UsageError(f"a label must be bytes, not {type(label).__name__}")
    if len(label) > MAX_LABEL:
        raise RefusedError(
            f"the label has {len(label)} bytes, and the most is {MAX_LABEL}", (payload,)
        )
    size = padded_size(len(payload), committee.version) + len(label) + committee.overhead
    if size > cluster.limits.max_payload:
        raise RefusedError(
            f"the envelope would have {size} bytes, and max_payload is "
            f"{cluster.limits.max_payload}: sealing adds {size - len(payload)} bytes to it",
            (payload,),
        )
    return seal_with(committee, seed, payload, label)
