"""The demo's checks on sealed payloads: what the nodes opened, and an attack on the run."""

import heapq
from collections.abc import Mapping, Sequence
from operator import itemgetter

from qofab.cli._demo.cluster import VICTIM, Record
from qofab.cli._demo.report import Check
from qofab.cluster import Cluster, NodeKey
from qofab.events import Deliver
from qofab.testing._checkers.secrecy import Coalition, Oracle


def sealing_checks(
    cluster: Cluster,
    keys: Sequence[NodeKey],
    contents: Mapping[bytes, bytes],
    records: Sequence[Record],
) -> list[Check]:
    """`contents` has the payload of each envelope."""
    opened = all(
        record.opened == [contents.get(p) for each in record.deliveries for p in each.payloads]
        for record in records
    )
    waits = _attack(cluster, keys, contents, records)
    early = sum(wait is None for wait in waits)
    soonest = min([wait for wait in waits if wait is not None], default=0)
    return [
        (
            opened,
            "every node opened each envelope to the payload that was sealed in it",
            "a node opened an envelope to something else, or called it void",
        ),
        (
            not early and len(waits) == len(contents),
            "no payload could be read before its place was fixed: an attacker with the key of "
            f"node {VICTIM}\n        and every frame sent opened all {len(waits):,}, but each only "
            f"after a node had stored\n        its place, by {soonest / 1e6:.2f} ms or more",
            f"{early:,} payloads could be read before their place was fixed"
            if early
            else f"the attack opened only {len(waits):,} envelopes, so frames are missing from it",
        ),
    ]


def _attack(
    cluster: Cluster,
    keys: Sequence[NodeKey],
    contents: Mapping[bytes, bytes],
    records: Sequence[Record],
) -> list[int | None]:
    """For each envelope that it opens, the nanoseconds since its place was stored, if it was."""
    placed_at: dict[bytes, int] = {}
    waits: list[int | None] = []
    now = 0

    def read(envelope: bytes, payload: bytes) -> None:
        waits.append(now - placed_at[envelope] if envelope in placed_at else None)

    attacker = Coalition(Oracle(cluster, keys), [VICTIM], read)
    for envelope in contents:
        attacker.watch(envelope)
    for now, what in heapq.merge(*(record.trace for record in records), key=itemgetter(0)):
        if isinstance(what, Deliver):
            for envelope in what.payloads:
                placed_at.setdefault(envelope, now)
        else:
            attacker.see(what)
    return waits
