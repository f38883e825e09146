"""What the demo shows and checks once its nodes have stopped."""

from collections.abc import Sequence
from itertools import islice
from typing import TypeAlias

from qofab._base.ids import ids_of
from qofab.cli._demo.cluster import VICTIM, Record
from qofab.cluster import Cluster
from qofab.testing._checkers.order import broken_promise, fair_sets

_ROWS = 12
_WIDTH = 40

Check: TypeAlias = tuple[bool, str, str]
"""Whether something holds, what to say if it does, and what if not."""


def report(
    cluster: Cluster,
    payloads: Sequence[bytes],
    records: Sequence[Record],
    sealing_checks: Sequence[Check] = (),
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
        *sealing_checks,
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
