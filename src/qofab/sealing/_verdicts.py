"""From the verdicts on a delivery's envelopes to its block, and what a store keeps of that."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, TypeAlias

import attrs

from qofab._base.codec import Digest
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab.cluster import Cluster
from qofab.errors import StoreError
from qofab.events import Block, Deliver, Opened
from qofab.sealing._envelope import (
    SIGNER,
    Committee,
    committee_of,
    envelope_positions,
    is_signed,
    parse,
    peek,
)

Verdicts: TypeAlias = Mapping[int, Opened | None]
"""For each envelope's position in a delivery, what it held, or None if it is void."""


class Unsealed(NamedTuple):
    """A delivery with the verdicts on its envelopes."""

    delivery: Deliver
    verdicts: Verdicts
    unsigned: frozenset[int] = frozenset()
    """The void ones without a good signature for this committee. Version 1 does not tell."""


class Bitmaps(NamedTuple):
    """What a header says of a block's payloads. Bit i is for position i of the delivery."""

    void: int = 0
    repeat: int = 0
    unlabelled: int = 0
    """The envelopes whose label does not count: they are unsigned, or their signer was seen."""

    @classmethod
    def of(cls, block: Block) -> "Bitmaps":
        shut = {position for position, opened in block.verdicts.items() if opened is None}
        if not (shut or block.repeats):
            return cls()
        if block.version == 1:
            return cls(bits_of(shut))
        return cls(*map(bits_of, (shut - block.repeats, block.repeats, shut - block.labels.keys())))


@attrs.frozen
class Seeds:
    """For each envelope of a delivery in turn, its seed, or None if it is void."""

    height: int
    seeds: tuple[Digest | None, ...]


@attrs.frozen
class _Remarks:
    """A block's bitmaps, if it has a repeat or a label that does not count."""

    repeat: bytes = b""
    unlabelled: bytes = b""


def bits_of(positions: Iterable[int]) -> int:
    return sum(1 << position for position in positions)


def positions_of(bits: int) -> frozenset[int]:
    return frozenset([at for at, digit in enumerate(f"{bits:b}"[::-1]) if digit == "1"])


def bitmap(bits: int) -> bytes:
    """Its last byte is never zero."""
    return bits.to_bytes((bits.bit_length() + 7) // 8, "little")


def read_bitmap(data: bytes) -> int:
    return int.from_bytes(data, "little")


def verdicts_from(
    committee: Committee, delivery: Deliver, seeds: Mapping[int, bytes | None]
) -> Verdicts | None:
    """None if a seed is wrong. The caller must know otherwise which of the envelopes open."""
    verdicts: dict[int, Opened | None] = dict.fromkeys(seeds)
    for position, seed in seeds.items():
        if seed:
            if not (opened := peek(committee, delivery.payloads[position], seed)):
                return None
            verdicts[position] = opened
    return verdicts


def labels_of(committee: Committee, unsealed: Unsealed) -> dict[int, tuple[bytes, bytes]]:
    """The signer and the label of each envelope whose signature holds."""
    (delivery, verdicts, unsigned), labels = unsealed, {}
    for position, opened in verdicts.items():
        data = delivery.payloads[position]
        if opened:
            labels[position] = data[SIGNER], opened.label
        elif position not in unsigned:
            envelope = parse(committee, data)
            if envelope and (committee.version > 1 or is_signed(envelope)):
                labels[position] = envelope.signer, envelope.label
    return labels


def block_of(
    cluster: Cluster,
    delivery: Deliver,
    verdicts: Verdicts,
    time_ms: int | None,
    repeats: frozenset[int],
    unlabelled: frozenset[int],
    committee: Committee | None = None,
) -> Block:
    """An envelope whose label does not count shows no contents, so its verdict does not matter."""
    if unlabelled:
        verdicts = {at: None if at in unlabelled else opened for at, opened in verdicts.items()}
    labels = labels_of(committee or committee_of(cluster), Unsealed(delivery, verdicts, unlabelled))
    place = time_ms, cluster.epoch, not delivery.payloads
    return Block(delivery, verdicts, *place, repeats=repeats, labels=labels, cluster=cluster)


# The store.


def store_verdicts(journal: Journal, verdicts: Verdicts, block: Block) -> None:
    """This is the write that makes a delivery a block."""
    height, (_, repeat, unlabelled) = block.height, Bitmaps.of(block)
    journal.put(keys.OPENED, height)
    if seeds := tuple([opened.seed if opened else None for opened in verdicts.values()]):
        journal.put(numbered(keys.SEEDS, height), Seeds(height, seeds))
    if repeat or unlabelled:
        journal.put(numbered(keys.REMARKS, height), _Remarks(bitmap(repeat), bitmap(unlabelled)))


def stored_seeds(journal: Journal, height: int) -> tuple[bytes | None, ...]:
    record = journal.get(numbered(keys.SEEDS, height), Seeds)
    return record.seeds if record and record.height == height else ()


def stored_remarks(journal: Journal, height: int) -> tuple[int, int]:
    """The bitmaps of the block's repeats, and of its labels that do not count."""
    record = journal.get(numbered(keys.REMARKS, height), _Remarks) or _Remarks()
    return read_bitmap(record.repeat), read_bitmap(record.unlabelled)


def stored_block(
    journal: Journal, cluster: Cluster, delivery: Deliver, time_ms: int | None
) -> Block:
    committee, height, verdicts = committee_of(cluster), delivery.height, None
    positions = envelope_positions(delivery.payloads, cluster.block_version)
    if len(seeds := stored_seeds(journal, height) if positions else ()) == len(positions):
        verdicts = verdicts_from(committee, delivery, dict(zip(positions, seeds, strict=True)))
    repeats, unlabelled = map(positions_of, stored_remarks(journal, height))
    if verdicts is None or max(repeats, default=-1) >= len(delivery.payloads):
        raise StoreError(
            f"the store is damaged: the seeds of height {height} do not fit its delivery"
        )
    return block_of(cluster, delivery, verdicts, time_ms, repeats, unlabelled, committee)
