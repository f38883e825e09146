"""The choice of an ordering rule, and a rule as a machine of its own, which checks its input."""

from collections.abc import Iterable, Mapping, Sequence, Set
from itertools import filterfalse
from typing import TypeVar

import attrs

from qofab._base.ids import Numbered
from qofab._base.parameters import check_parameters
from qofab.errors import UsageError
from qofab.ordering._stream import StreamRule
from qofab.ordering._table import Rule

_T = TypeVar("_T")


def make_rule(
    n: int,
    f: int,
    kappa: int,
    rule: str,
    lists: Sequence[Sequence[bytes]] | None = None,
    owed: Iterable[bytes] = (),
) -> Rule:
    """Make a rule: a new one, or one that goes on from an earlier one's `lists()` and `owed()`."""
    check_parameters(n, f, kappa, rule)
    pending = [()] * n if lists is None else lists
    if rule == "paper":
        from qofab.ordering._paper import PaperRule  # networkx is slow to import

        return PaperRule(n, f, kappa, pending, [])
    return StreamRule(n, f, kappa, pending, sorted(owed))


def _freeze(lists: Iterable[Iterable[bytes]]) -> tuple[tuple[bytes, ...], ...]:
    frozen = tuple(tuple(_iterable(ids)) for ids in _iterable(lists))
    for node, ids in enumerate(frozen):
        for id_ in ids:
            if not isinstance(id_, bytes):
                raise UsageError(f"ids must be bytes, but list {node} holds {type(id_).__name__}")
    return frozen


def _iterable(items: Iterable[_T]) -> Iterable[_T]:
    # A set would bring hash order into the result, and a mapping would lose its values.
    if isinstance(items, str | bytes | Set | Mapping) or not isinstance(items, Iterable):
        raise UsageError(
            f"a cut takes one list of ids for each node, such as [[b'a'], []], "
            f"but got {type(items).__name__} in place of a list"
        )
    return items


@attrs.frozen
class Cut:
    """The ids that an agreed cut adds to each node's list, in that node's receive order."""

    lists: tuple[tuple[bytes, ...], ...] = attrs.field(converter=_freeze)


@attrs.frozen
class Ordered:
    """The next ids in the order.

    `set_ends` holds each `k` for which a fair set ends after the first `k` ids. Ids after the last
    end belong to a set that a later `Ordered` continues.
    """

    ids: tuple[bytes, ...]
    set_ends: tuple[int, ...]


class Orderer:
    """Orders the lists of `n` nodes, of which up to `f` are faulty, by `"stream"` or `"paper"`.

    Each id is delivered once, so an orderer remembers every id that it has delivered.
    """

    def __init__(self, n: int, f: int, kappa: int = 0, rule: str = "stream") -> None:
        self._rule = make_rule(n, f, kappa, rule)
        self._n = n
        self._delivered: set[bytes] = set()

    def handle(self, event: Cut) -> list[Ordered]:
        """Return one `Ordered` with all that the cut lets through, or nothing.

        Misuse raises `UsageError` and changes nothing.
        """
        if not isinstance(event, Cut):
            raise UsageError(f"an Orderer handles Cut events, not {type(event).__name__}")
        if len(event.lists) != self._n:
            raise UsageError(
                f"a cut needs one list for each of the {self._n} nodes, but has {len(event.lists)};"
                " give an empty list for a node with nothing new"
            )
        lists = [list(filterfalse(self._delivered.__contains__, new)) for new in event.lists]
        ids, set_ends = self._rule.step(Numbered.of(lists))
        self._delivered.update(ids)
        return [Ordered(tuple(ids), tuple(set_ends))] if ids else []
