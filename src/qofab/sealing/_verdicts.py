"""The stored verdicts of a delivery: a seed for each envelope that opened."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import attrs

from qofab._base.codec import Digest
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.wire import message
from qofab.errors import StoreError
from qofab.events import Deliver, Opened
from qofab.sealing._envelope import Committee, envelope_positions, parse, peek

Verdicts: TypeAlias = Mapping[int, Opened | None]
"""For each envelope's position in a delivery, what it held, or None if it is void."""


@message(45)
@attrs.frozen
class Seeds:
    """For each envelope of a delivery in turn, its seed, or None if it is void.

    A node stores this, and sends it to a peer that asks about the delivery.
    """

    height: int
    seeds: tuple[Digest | None, ...]


def store_verdicts(journal: Journal, height: int, verdicts: Verdicts) -> None:
    """This is the write that makes a delivery a block."""
    journal.put(keys.OPENED, height)
    if seeds := tuple([opened.seed if opened else None for opened in verdicts.values()]):
        journal.put(keys.numbered(keys.SEEDS, height), Seeds(height, seeds))


def stored_seeds(journal: Journal, height: int) -> Seeds | None:
    return journal.get(keys.numbered(keys.SEEDS, height), Seeds)


def read_seeds(journal: Journal, delivery: Deliver) -> dict[int, bytes | None] | None:
    """The seed of the envelope at each position, or None if the delivery is not yet opened."""
    if not (positions := envelope_positions(delivery.payloads)):
        return {}
    if (record := stored_seeds(journal, delivery.height)) is None:
        return None
    if record.height != delivery.height or len(record.seeds) != len(positions):
        raise _damaged(delivery)
    return dict(zip(positions, record.seeds, strict=True))


def read_verdicts(journal: Journal, committee: Committee, delivery: Deliver) -> Verdicts | None:
    if (seeds := read_seeds(journal, delivery)) is None:
        return None
    if (verdicts := verdicts_from(committee, delivery.payloads, seeds)) is None:
        raise _damaged(delivery)
    return verdicts


def verdicts_from(
    committee: Committee, payloads: Sequence[bytes], seeds: Mapping[int, bytes | None]
) -> Verdicts | None:
    """None if a seed is wrong. The caller must know otherwise which of the envelopes open."""
    verdicts: dict[int, Opened | None] = dict.fromkeys(seeds)
    for position, seed in seeds.items():
        if seed:
            envelope = parse(committee, payloads[position])
            if envelope is None or (payload := peek(committee, payloads[position], seed)) is None:
                return None
            verdicts[position] = Opened(payload, envelope.label, seed)
    return verdicts


def _damaged(delivery: Deliver) -> StoreError:
    return StoreError(
        f"the store is damaged: the seeds of height {delivery.height} do not fit its delivery"
    )
