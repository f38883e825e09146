"""What the demo shows and checks once its nodes have stopped, with an attack on its envelopes."""

import heapq
from collections.abc import Mapping, Sequence
from itertools import islice
from operator import itemgetter
from typing import TypeAlias

from qofab._base.ids import ids_of
from qofab.cli._demo.cluster import VICTIM, Record
from qofab.cluster import Cluster, NodeKey
from qofab.events import Deliver
from qofab.testing._checkers.order import broken_promise, fair_sets
from qofab.testing._checkers.secrecy import Coalition, Oracle

_ROWS = 12
_WIDTH = 40

Check: TypeAlias = tuple[bool, str, str]
"""Whether something holds, what to say if it does, and what if not."""


def report(
    cluster: Cluster,
    payloads: Sequence[bytes],
    records: Sequence[Record],
    sealing: Sequence[Check] = (),
) -> bool:
    """Print the start of the orders and the verdict of each check. True if all of them hold."""
    survivors = {node: record for node, record in enumerate(records) if node != VICTIM}
    deliveries = records[0].deliveries
    agreed = [payload for delivery in deliveries for payload in delivery.payloads]
    sets = enumerate(fair_sets(deliveries), 1)
    set_of = {id: number for number, members in sets for id in ids_of(members)}
    numbers = {id: number for number, id in enumerate(ids_of(payloads), 1)}
    _print_orders(records, records[0].opened or agreed, set_of, numbers)
    for node, record in survivors.items():
        last = record.deliveries[-1]
        print(f"node {node}: height {last.height}, digest {last.digest.hex()}")
    before_the_kill = records[VICTIM].deliveries
    orders = [record.received for record in survivors.values()]
    broken = broken_promise(orders, set_of, cluster.f, cluster.kappa)
    pair = " and ".join(f"#{numbers.get(id, '?')}" for id in broken or ())
    checks = [
        (
            all(record.deliveries == deliveries for record in survivors.values()),
            "the survivors' digests and deliveries match",
            "the survivors' digests or deliveries differ",
        ),
        (
            before_the_kill == deliveries[: len(before_the_kill)],
            f"node {VICTIM} agreed with them until it was killed",
            f"node {VICTIM} delivered something else before it was killed",
        ),
        (
            len(agreed) == len(set_of) and set_of.keys() == numbers.keys(),
            "every payload was delivered exactly once",
            "a payload was lost, repeated or made up",
        ),
        (
            broken is None,
            f"no pair broke the fairness promise, in {max(set_of.values()):,} fair sets",
            f"payloads {pair} broke the fairness promise",
        ),
        *sealing,
    ]
    print()
    for holds, success, failure in checks:
        print(f"ok      {success}" if holds else f"FAILED  {failure}")
    return all(holds for holds, _, _ in checks)


def _print_orders(
    records: Sequence[Record],
    agreed: Sequence[bytes],
    set_of: dict[bytes, int],
    numbers: dict[bytes, int],
) -> None:
    def row(received: Sequence[str], *rest: object) -> None:
        print("".join(f"{cell:>8}" for cell in received), "  |{:>7}{:>10}  {}".format(*rest))

    def name(ids: Sequence[bytes]) -> str:
        return f"#{numbers.get(ids[0], '?')}" if ids else ""

    print("\nThe start of each node's receive order, and of the agreed order (#1 is payload 1):\n")
    row([f"node {node}" for node in range(len(records))], "agreed", "fair set", "payload")
    for place, (id, payload) in enumerate(islice(zip(set_of, agreed, strict=False), _ROWS)):
        received = [name(record.received[place : place + 1]) for record in records]
        row(received, name([id]), set_of[id], _shown(payload))
    print()


def _shown(payload: bytes) -> str:
    """The start of a payload, with nothing in it that a terminal would act on."""
    text = payload.decode(errors="backslashreplace")
    start = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:_WIDTH])
    return start + ("..." if len(text) > _WIDTH else "")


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
