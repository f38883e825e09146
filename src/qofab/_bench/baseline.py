"""The same stack with the fair ordering left out."""

from qofab._base.ids import Numbered
from qofab.node import Node


class _AsListed:
    """Delivers the entries of a cut list by list, without comparing the lists."""

    def step(self, entries: Numbered) -> tuple[list[bytes], list[int]]:
        ids = entries.compact().ids.tolist()
        return ids, [len(ids)] if ids else []

    def lists(self) -> list[list[bytes]]:
        return []

    def owed(self) -> list[bytes]:
        return []


def leave_out_fairness(node: Node) -> None:
    node._driver.runner.replica._machines.ledger.sequencer.rule = _AsListed()
