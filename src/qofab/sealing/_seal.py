"""Sealing a payload. This is outside the core: it draws the seed."""

import secrets
from collections.abc import Callable

from qofab._kernel.misuse import check_payloads
from qofab.cluster import Cluster
from qofab.errors import RefusedError, UsageError
from qofab.sealing._envelope import MAX_LABEL, PRIME, committee_of, seal_with, signer_of


def seal(cluster: Cluster, payload: bytes, label: bytes | Callable[[bytes], bytes] = b"") -> bytes:
    """An envelope that hides `payload` until its place in the order is final.

    Submit it like any payload. Each call gives another envelope, and each envelope is delivered,
    so to try again submit the same bytes. The `label` is not hidden. It may be a function, which
    is given the envelope's signer and returns the label: see `qofab.read_label`.
    """
    return seal_checked(cluster, secrets.randbelow(PRIME).to_bytes(32), payload, label)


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
    size = len(payload) + len(label) + committee.overhead
    if size > cluster.limits.max_payload:
        raise RefusedError(
            f"the envelope would have {size} bytes, and max_payload is "
            f"{cluster.limits.max_payload}: sealing adds {committee.overhead} bytes and the label",
            (payload,),
        )
    return seal_with(committee, seed, payload, label)
