"""The stored verdicts of a delivery: a seed for each envelope that opened."""

import attrs

from qofab._base.codec import Digest
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.wire import message
from qofab.errors import StoreError
from qofab.events import Deliver, Opened
from qofab.sealing._envelope import Committee, decrypt, envelope_positions, parse
from qofab.sealing._opened import Verdicts


@message(45)
@attrs.frozen
class Seeds:
    """For each envelope of a delivery in turn, its seed, or None if it is void.

    A node stores this, and sends it to a peer that asks about the delivery.
    """

    height: int
    seeds: tuple[Digest | None, ...]


def store_verdicts(journal: Journal, height: int, verdicts: Verdicts) -> None:
    seeds = tuple([opened.seed if opened else None for opened in verdicts.values()])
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
    """The node checked each seed before it stored it, so this only decrypts."""
    if (seeds := read_seeds(journal, delivery)) is None:
        return None
    verdicts: dict[int, Opened | None] = dict.fromkeys(seeds)
    for position, seed in seeds.items():
        if seed:
            envelope = parse(committee, delivery.payloads[position])
            if envelope is None or (payload := decrypt(envelope, seed)) is None:
                raise _damaged(delivery)
            verdicts[position] = Opened(payload, envelope.label, seed)
    return verdicts


def _damaged(delivery: Deliver) -> StoreError:
    return StoreError(
        f"the store is damaged: the seeds of height {delivery.height} do not fit its delivery"
    )
