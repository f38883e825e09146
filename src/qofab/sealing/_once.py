"""From `block_version` 2 on, a payload is in the blocks once, and a signer counts once.

Opening lags behind ordering, so this is decided when a block is made, from the blocks before it
in the epoch's window. Every node has the same ones, and so leaves out the same *repeats*.

A block leaves *marks*: a letter for the kind, then 32 bytes. The kinds are apart from each other,
and from the store's index of delivered ids, which is all that ordering reads. Otherwise an attacker
could seal a victim's waiting envelope as its own payload, and cancel it unread.

- A plain payload is in the blocks if it was delivered and was no repeat. So it needs no mark, and a
  chain without envelopes stores none.
- A repeat refreshes nothing: a payload is forgotten when its first copy leaves the window.
- Opening publishes a signer's secret key. So an envelope whose signer was seen is a repeat whatever
  it holds, and marks no payload. One whose signature fails marks no signer.

Each block's marks are stored as a record that names the one before, and are indexed for looking
up. A snapshot's digest covers the last record, so a node that joins can check all in the window.
"""

import struct
from collections.abc import Container, Iterable, Iterator, Sequence
from hashlib import sha256
from typing import NamedTuple, Protocol

import attrs

from qofab._base.codec import Digest, decode, encode
from qofab._base.parameters import ENVELOPE_TAGS
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._kernel.keys import numbered
from qofab.cluster import Cluster
from qofab.events import Block
from qofab.sealing._envelope import SIGNER, committee_of
from qofab.sealing._verdicts import Unsealed, block_of, labels_of, store_verdicts
from qofab.storage import POSITION_BITS

PAYLOAD = b"p"
"""With the id of what an envelope held."""
INNER_ENVELOPE = b"e"
"""The same, if that bears an envelope's tag. Its id may be that of a delivered envelope too."""
USED_SIGNER = b"s"
PLAIN_REPEAT = b"r"
"""With the id of a delivered payload that is not in its block."""

_ENTRY = struct.Struct(">33sH")


class Occurrence(NamedTuple):
    height: int
    position: int

    @classmethod
    def at(cls, place: int) -> "Occurrence":
        return cls(*divmod(place, 1 << POSITION_BITS))


@attrs.frozen
class MarksLink:
    height: int = 0
    digest: Digest = bytes(32)


@attrs.frozen
class Marks:
    """A block that ends an epoch has this record too, if any before it has."""

    before: MarksLink
    entries: bytes
    """Each mark, then its position in the delivery."""

    def link(self, height: int) -> MarksLink:
        return MarksLink(height, sha256(encode((b"marks", height, self))).digest())

    def __iter__(self) -> Iterator[tuple[bytes, int]]:
        return _ENTRY.iter_unpack(self.entries[: len(self.entries) // _ENTRY.size * _ENTRY.size])


class Past(Protocol):
    """The blocks in the window before the one that is being made."""

    @property
    def has_marks(self) -> bool:
        """It may be true when there are none."""

    def marked(self, marks: Sequence[bytes]) -> Container[bytes]: ...

    def delivered(self, ids: Sequence[bytes]) -> Container[bytes]: ...


class StoredPast(NamedTuple):
    journal: Journal
    height: int
    """Of the next block. The store's deliveries may go further."""

    @property
    def has_marks(self) -> bool:
        return (self.journal.get(keys.MARKED, int) or 0) >= self.journal.window_start

    def marked(self, marks: Sequence[bytes]) -> set[bytes]:
        places, first = places_of(self.journal, marks), self.journal.window_start
        return {mark for mark, place in places.items() if place.height >= first}

    def delivered(self, ids: Sequence[bytes]) -> set[bytes]:
        return {id for id, height in self.journal.heights(ids).items() if height < self.height}


def make_block(
    past: Past, cluster: Cluster, unsealed: Unsealed, time_ms: int | None
) -> tuple[Block, dict[bytes, int]]:
    """The next block, and its marks with their positions. Nothing is stored."""
    (delivery, verdicts, _), marks = unsealed, dict[bytes, int]()
    if cluster.block_version == 1 or not (verdicts or past.has_marks):
        return block_of(cluster, delivery, verdicts, time_ms, frozenset(), frozenset()), marks
    signers = {
        at: USED_SIGNER + signer
        for at, (signer, _) in labels_of(committee_of(cluster), unsealed).items()
    }
    contents = {}
    for position, delivered in enumerate(delivery.payloads):
        if position not in verdicts:
            contents[position] = PAYLOAD + sha256(delivered).digest()
        elif opened := verdicts[position]:
            contents[position] = payload_mark(opened.payload)
    seen = past.marked([*signers.values(), *contents.values()])
    plain = _plain_in_blocks(past, [mark for at, mark in contents.items() if at in verdicts])
    repeats, unlabelled = set(), verdicts.keys() - signers.keys()
    for position in range(len(delivery.payloads)):
        if signer := signers.get(position):
            if signer in seen or signer in marks:
                repeats.add(position)
                unlabelled.add(position)
                continue
            marks[signer] = position
        if not (mark := contents.get(position)):
            continue
        if mark in seen or mark in marks or mark in plain:
            repeats.add(position)
            if not signer:
                marks[PLAIN_REPEAT + mark[1:]] = position
        elif signer:
            marks[mark] = position
        else:
            plain.add(mark)
    block = block_of(
        cluster, delivery, verdicts, time_ms, frozenset(repeats), frozenset(unlabelled)
    )
    return block, marks


def payload_mark(payload: bytes) -> bytes:
    return (INNER_ENVELOPE if payload[:8] in ENVELOPE_TAGS else PAYLOAD) + sha256(payload).digest()


def _plain_in_blocks(past: Past, marks: Iterable[bytes]) -> set[bytes]:
    """Of these payloads, those that came plain and were no repeat."""
    delivered = past.delivered(ids := [mark[1:] for mark in marks if mark[:1] == PAYLOAD])
    ids = list(filter(delivered.__contains__, ids))
    left_out = past.marked([PLAIN_REPEAT + id for id in ids])
    return {PAYLOAD + id for id in ids if PLAIN_REPEAT + id not in left_out}


def with_used_signers(journal: Journal, envelopes: Sequence[bytes]) -> list[bytes]:
    past = StoredPast(journal, 0)
    if not (envelopes and past.has_marks):
        return []
    used = past.marked([USED_SIGNER + each[SIGNER] for each in envelopes])
    return [each for each in envelopes if USED_SIGNER + each[SIGNER] in used]


# The store.


def store_block(
    journal: Journal, unsealed: Unsealed, block: Block, marks: dict[bytes, int]
) -> None:
    store_verdicts(journal, unsealed.verdicts, block)
    if not (marks or block.ends_epoch):
        return
    before = journal.get(keys.LAST_MARKS, MarksLink) or MarksLink()
    if marks or before.height:
        record = Marks(before, b"".join(map(_ENTRY.pack, marks, marks.values())))
        journal.put(numbered(keys.MARKS, block.height), record)
        index_marks(journal, block.height)


def stored_marks(journal: Journal, height: int) -> Marks | None:
    return journal.get(numbered(keys.MARKS, height), Marks)


def marks_digest(journal: Journal, height: int) -> bytes:
    """It covers all marks up to a block that ends an epoch. It is zero if there are none."""
    record = stored_marks(journal, height)
    return (record.link(height) if record else MarksLink()).digest


def index_marks(journal: Journal, height: int) -> int:
    """Go on from the record of `height`, if there is one. Returns how many marks it has."""
    if (record := stored_marks(journal, height)) is None:
        return 0
    journal.put(keys.LAST_MARKS, record.link(height))
    if record.entries:
        journal.put(keys.MARKED, height)
    for mark, position in record:
        journal.put(keys.MARK + mark, height << POSITION_BITS | position)
    return len(record.entries) // _ENTRY.size


def forget_marks(journal: Journal, height: int) -> int:
    """Delete the record of a height below the window. Returns how many marks it had."""
    marks = [mark for mark, _ in stored_marks(journal, height) or ()]
    for mark, place in places_of(journal, marks).items():
        if place.height == height:
            journal.delete(keys.MARK + mark)
    journal.delete(numbered(keys.MARKS, height))
    return len(marks)


def places_of(journal: Journal, marks: Iterable[bytes]) -> dict[bytes, Occurrence]:
    """Of the latest payload that left each mark, also beyond the window."""
    found = journal.marks([keys.MARK + mark for mark in marks])
    return {key[len(keys.MARK) :]: Occurrence.at(place) for key, place in found.items()}


def marked_places(journal: Journal, ids: Sequence[bytes]) -> dict[bytes, Occurrence]:
    """For each id, where an envelope first held the payload with it, or had it as its signer."""
    if not journal.get(keys.MARKED, int):
        return {}
    found = places_of(journal, [kind + id for kind in (PAYLOAD, USED_SIGNER) for id in ids])
    return {mark[1:]: found.get(PAYLOAD + mark[1:], place) for mark, place in found.items()}


def marks_written(
    records: Iterable[tuple[bytes, bytes | None]], ids: Container[bytes]
) -> Iterator[tuple[bytes, Occurrence]]:
    """What the records of a `Persist` add to the answer of `marked_places`."""
    kinds = keys.MARK + PAYLOAD, keys.MARK + USED_SIGNER
    for key, value in records:
        if key[-32:] in ids and key[:-32] in kinds and value:
            yield key[-32:], Occurrence.at(decode(int, value))


def marks_from(journal: Journal, height: int, lowest: int) -> Iterator[Marks]:
    """The stored records from `height` down to `lowest`, for a node that joins."""
    while record := stored_marks(journal, height):
        yield record
        if (height := record.before.height) < lowest:
            return


def take_marks(
    journal: Journal, wanted: MarksLink, records: Iterable[Marks], lowest: int
) -> MarksLink | None:
    """Store those of a peer's records that `wanted` proves. Returns what is then wanted, if any.

    They are not indexed yet: until the node has left its own blocks, it may make more of those.
    """
    for record in records:
        if record.link(wanted.height) != wanted:
            break
        journal.put(numbered(keys.MARKS, wanted.height), record)
        if (wanted := record.before).height < lowest:
            return None
    return wanted
