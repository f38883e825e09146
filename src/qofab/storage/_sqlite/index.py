"""The height of every delivered id, at a cost for each id that a B-tree cannot match.

New ids wait in memory, backed by one row for each delivery. When there are enough, they become a
run of level 0: they are sorted by a salted hash and cut into buckets by its leading bits, one row
a bucket. `_FANOUT` runs of a level are merged into one of the next, with `_FANOUT` times as many
buckets, a few buckets with each write. A filter spares most misses the look into each run.

The buckets of a level are numbered in the order in which they are written, run after run. So one
count for each level says which rows exist and how far each merge has come.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from itertools import pairwise
from typing import Generic, TypeAlias, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike, NDArray

from qofab._base.codec import MalformedError
from qofab._base.ids import ID_SIZE
from qofab._base.limits import MAX_ITEMS
from qofab.storage._sqlite.tables import Database, SqlTable

Hashes: TypeAlias = NDArray[np.uint64]
Rows: TypeAlias = NDArray[np.uint64]
"""An id in each row, as words. In an *entry*, one more word follows: the id's height."""

WORD = np.dtype("<u8")
ID_WORDS = ID_SIZE // WORD.itemsize

_RUN_IDS = 2**17
"""Larger runs are rewritten less often, but the write that makes one stalls its node for longer."""

_RUN_BITS = 9
_FANOUT_BITS = 2
_FANOUT = 2**_FANOUT_BITS
_LEVELS = 16
"""More than the largest SQLite file can fill."""

_STEP_IDS = _RUN_IDS // 16
_STEP_BUCKETS = 16
"""After every `_STEP_IDS` new ids, each merge takes this many buckets from each of its runs.
That is about twice as many ids as came, so no level falls behind. `_STEP_BUCKETS` is part of
the format: a step must start at a multiple of it."""

_GENERATION_ROWS = 2**56
"""Odd generations number their buckets and the saves of their filter from here."""

_ENTRY_SIZE = ID_SIZE + WORD.itemsize


_SLOT_BITS = 19
_WORD_BITS = 22
_SLICES = 32
_SLICE_WORDS = 2**_WORD_BITS // _SLICES

_BITS = np.uint64(1) << np.arange(64, dtype=np.uint64)
_TWO_BITS = np.bitwise_or.outer(_BITS, _BITS).ravel()


@attrs.frozen
class IndexExtent:
    """The runs hold the ids up to `height`, and level i has had `written[i]` buckets."""

    height: int = 0
    written: tuple[int, ...] = attrs.field(
        default=(0,), validator=[attrs.validators.min_len(1), attrs.validators.max_len(_LEVELS)]
    )


class Index:
    FIRST_ROW = 0
    """In each of its tables, so that two indexes can share them."""

    def __init__(
        self, database: Database, salt: bytes, progress: IndexExtent, height: int, is_odd: bool
    ) -> None:
        self._first_row = self.FIRST_ROW + is_odd * _GENERATION_ROWS
        self._recent_rows: SqlTable[int] = SqlTable(database, "recent")
        self._buckets: SqlTable[int] = SqlTable(database, "buckets")
        self._salt = np.frombuffer(salt, WORD) | np.uint64(1)
        self._height = progress.height
        self._written = list(progress.written)
        self._filter = Filter(database, self._first_row, saves=self._written[0] >> _RUN_BITS)
        self._recent = Recent(room=_RUN_IDS + MAX_ITEMS)
        self._last_run = Recent(room=_RUN_IDS + MAX_ITEMS)
        """Only a cache: most hits are late copies of what was just delivered."""
        self._load(height)

    def _load(self, height: int) -> None:
        if rows := self._recent_rows.span(self._height + 1, height + 1):
            ids, counts = _matrix(b"".join(rows), ID_WORDS), [len(row) // ID_SIZE for row in rows]
            heights = np.arange(self._height + 1, height + 1).repeat(counts)
            self._recent.add(ids, self._hashes(ids), heights)

    @property
    def progress(self) -> IndexExtent:
        return IndexExtent(self._height, tuple(self._written))

    def add(self, height: int, ids: Sequence[bytes]) -> None:
        joined = b"".join(ids)
        self._add(height, joined, _matrix(joined, ID_WORDS), height)

    def _add(self, height: int, row: bytes, ids: Rows, heights: ArrayLike) -> None:
        before = len(self._recent)
        self._recent.add(ids, self._hashes(ids), heights)
        for _ in range(before // _STEP_IDS, len(self._recent) // _STEP_IDS):
            for level in range(len(self._written)):
                self._merge_step(level)
        if len(self._recent) < _RUN_IDS:
            self._recent_rows.put(self.FIRST_ROW + height, row)
        else:
            self._make_run(height)

    def skip_to(self, height: int) -> None:
        """Go on at `height`, after a gap. All that came before is forgotten."""
        self._drop_recent_rows(height)
        self._height = height - 1
        self._recent.clear()
        self._last_run.clear()

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        if set(map(len, ids)) != {ID_SIZE}:
            ids = [id for id in ids if len(id) == ID_SIZE]
        rows = _matrix(b"".join(ids), ID_WORDS)
        hashes = self._hashes(rows)
        heights = self._recent.heights(rows, hashes)
        if self._written[0] and len(old := self._filter.candidates(hashes)):
            old = old[heights[old] == 0]
            heights[old] = self._last_run.heights(rows[old], hashes[old])
            for place in old[heights[old] == 0].tolist():
                heights[place] = self._search(ids[place], hashes.item(place))
        found = heights.nonzero()[0]
        return dict(zip(map(ids.__getitem__, found.tolist()), heights[found].tolist(), strict=True))

    def _hashes(self, entries: Rows) -> Hashes:
        """Salted, so that nobody can choose payloads that crowd a bucket or pass the filter."""
        return entries[:, :ID_WORDS] @ self._salt

    def _search(self, id: bytes, hash: int) -> int:
        """The id's height in the runs, or 0."""
        for row in self._rows_for(hash):
            bucket = self._buckets.require(row)
            at = bucket.rfind(id)  # A merge keeps the order, so the latest height is last.
            while at > 0 and at % _ENTRY_SIZE:
                at = bucket.rfind(id, 0, at + ID_SIZE - 1)
            if at >= 0:
                return int.from_bytes(bucket[at + ID_SIZE : at + _ENTRY_SIZE], "little")
        return 0

    def _rows_for(self, hash: int) -> Iterator[int]:
        """The rows of the buckets that can hold this hash, the newest first."""
        for level, written in enumerate(self._written):
            size = 1 << _bits(level)
            bucket = hash >> (64 - _bits(level))
            merges, merged_buckets = self._merged(level)
            first_run = (merges + (bucket < merged_buckets)) * _FANOUT
            first = self._row(level, first_run * size + bucket)
            yield from reversed(range(first, self._row(level, written), size))

    def _merged(self, level: int) -> tuple[int, int]:
        """The level's finished merges, and the buckets that the next has taken from each run."""
        above = self._written[level + 1] if level + 1 < len(self._written) else 0
        return divmod(above >> _FANOUT_BITS, 1 << _bits(level))

    def _drop_recent_rows(self, height: int) -> None:
        self._recent_rows.delete(self.FIRST_ROW + self._height + 1, self.FIRST_ROW + height)

    def _make_run(self, height: int) -> None:
        self._drop_recent_rows(height)
        self._filter.add(self._append(0, self._recent.entries, 2**_RUN_BITS))
        self._height, self._last_run, self._recent = height, self._recent, self._last_run
        self._recent.clear()

    def _merge_step(self, level: int) -> None:
        size = 1 << _bits(level)
        merges, merged_buckets = self._merged(level)
        runs = range(merges * _FANOUT, (merges + 1) * _FANOUT)
        if self._written[level] < runs.stop * size:
            return
        taken: list[bytes] = []
        for run in runs:
            start = self._row(level, run * size + merged_buckets)
            taken += self._buckets.span(start, start + _STEP_BUCKETS)
            self._buckets.delete(start, start + _STEP_BUCKETS - 1)
        if level + 1 == len(self._written):
            self._written.append(0)
        self._append(level + 1, _matrix(b"".join(taken), ID_WORDS + 1), _STEP_BUCKETS * _FANOUT)

    def _append(self, level: int, entries: Rows, count: int) -> Hashes:
        """Write the level's next `count` buckets, where `entries` belong. Returns their hashes."""
        written = self._written[level]
        hashes = self._hashes(entries)
        buckets = (hashes >> np.uint64(64 - _bits(level))) % np.uint64(count)
        places = buckets.astype(np.uint16)
        order = np.argsort(places, kind="stable")
        ends = np.cumsum(np.bincount(places, minlength=count))
        spans = pairwise([0, *ends.tolist()])
        self._buckets.put_all(
            (row, entries.take(order[start:end], axis=0).tobytes())
            for row, (start, end) in enumerate(spans, self._row(level, written))
        )
        self._written[level] += count
        return hashes.take(order)

    def _row(self, level: int, bucket: int) -> int:
        return self._first_row + (level << 48) + bucket


class SparseIndex(Index):
    """Each id has a height of its own, and there are gaps. So a recent row names the one before."""

    FIRST_ROW = 2 * _GENERATION_ROWS

    def add_each(self, last: int, heights: dict[bytes, int]) -> int:
        """`last` is what this returned before. No height so far is above what it returns."""
        ids = _matrix(b"".join(heights), ID_WORDS)
        column = np.array(list(heights.values()), WORD)
        row = last.to_bytes(WORD.itemsize, "little") + np.column_stack((ids, column)).tobytes()
        self._add(last := max(last + 1, *heights.values()), row, ids, column)
        return last

    def _load(self, height: int) -> None:
        rows = []
        while height > self._height:
            row = self._recent_rows.require(self.FIRST_ROW + height)
            rows.append(row[WORD.itemsize :])
            height = min(int.from_bytes(row[: WORD.itemsize], "little"), height - 1)
        if len(entries := _matrix(b"".join(reversed(rows)), ID_WORDS + 1)):
            self._recent.add(entries[:, :ID_WORDS], self._hashes(entries), entries[:, ID_WORDS])


def sweep_index(database: Database, first: int, is_odd: bool, last_height: int) -> bool:
    """Delete some rows of a generation that is forgotten. Returns whether none is left."""
    rows = first + is_odd * _GENERATION_ROWS, first + (is_odd + 1) * _GENERATION_ROWS - 1
    spans = {"recent": (first, first + last_height), "filter": rows, "buckets": rows}
    return all(SqlTable[int](database, name).sweep(*span) for name, span in spans.items())


def _bits(level: int) -> int:
    """The leading bits of a hash that choose its bucket in a run of this level."""
    return _RUN_BITS + _FANOUT_BITS * level


def _matrix(data: bytes, columns: int) -> Rows:
    return np.frombuffer(data, WORD).reshape(-1, columns)


@attrs.frozen
class Forgetting:
    id_floor: int = 1
    first: int = 1
    """The first height of the current generation. The old one ends just before it."""
    is_odd: bool = False
    """Which of the two ranges of rows the current generation has."""
    old: IndexExtent | None = None


AnyIndex = TypeVar("AnyIndex", bound=Index)


class Generations(Generic[AnyIndex]):
    """An index of ids that can forget: two generations, of which the older is dropped whole.

    New ids go to the current generation. Once it holds a forgotten id, it becomes the old one, and
    a new one starts with an empty filter. When all of the old one is forgotten, its rows are
    deleted, a few with each write. So neither the index nor its filter holds much more than twice
    what is kept.
    """

    def __init__(
        self,
        kind: type[AnyIndex],
        database: Database,
        salt: bytes,
        progress: IndexExtent,
        height: int,
        state: Forgetting,
    ) -> None:
        if not 1 <= state.first <= height + 1:
            raise MalformedError
        self._database = database
        self._open = partial(kind, database, salt)
        self.state = state
        self.current: AnyIndex = self._open(progress, height, state.is_odd)
        self._old: Index | None = None
        if state.old and state.id_floor < state.first:
            self._old = self._open(state.old, state.first - 1, not state.is_odd)

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        found = self.current.heights(ids)
        if self._old:
            found = self._old.heights(ids) | found
        if (floor := self.state.id_floor) > 1:
            found = {id: height for id, height in found.items() if height >= floor}
        return found

    def forget(self, id_floor: int, height: int) -> None:
        """`height` is the last that was added."""
        self.state = attrs.evolve(self.state, id_floor=id_floor)
        if id_floor >= self.state.first:
            self._old = None
        if id_floor > height + 1:
            self.current.skip_to(id_floor)

    def tidy(self, height: int) -> None:
        """Take one step. `height` is the last that was added."""
        state = self.state
        if state.old and not self._old:
            if sweep_index(
                self._database, self.current.FIRST_ROW, not state.is_odd, state.first - 1
            ):
                self.state = attrs.evolve(state, old=None)
        elif not state.old and state.first < state.id_floor:
            self.state = Forgetting(
                state.id_floor, height + 1, not state.is_odd, self.current.progress
            )
            self._old = self.current if state.id_floor <= height else None
            self.current = self._open(IndexExtent(height), height, not state.is_odd)


# The parts of the index that are held in memory.


class Filter:
    """A Bloom filter of fixed size over 64-bit hashes, saved a slice at a time.

    Each save holds one slice, in rotation, and the hashes that were just added. So the last
    `_SLICES` saves hold every slice and every hash that any of those slices lacks, however long the
    history. A hash sets up to four bits of one word, so that a test touches memory once.
    """

    def __init__(self, database: Database, first_row: int, saves: int) -> None:
        self._first_row = first_row
        self._table: SqlTable[int] = SqlTable(database, "filter")
        self._saves = saves
        for save in range(max(saves - _SLICES, 0), saves):
            saved = np.frombuffer(self._table.require(first_row + save), WORD)
            self._slice(save)[:] |= saved[:_SLICE_WORDS]
            self._set(saved[_SLICE_WORDS:])

    @cached_property
    def _words(self) -> Hashes:
        """Many generations of a store that forgets never come to need them."""
        return np.zeros(2**_WORD_BITS, WORD)

    def add(self, hashes: Hashes) -> None:
        """Add the hashes, as one more save."""
        self._set(hashes)
        save, row = self._saves, self._first_row + self._saves
        self._table.delete(self._first_row, row - _SLICES)
        self._table.put(row, self._slice(save).tobytes() + hashes.astype(WORD).tobytes())
        self._saves += 1

    def candidates(self, hashes: Hashes) -> NDArray[np.intp]:
        """The positions of the hashes that may have been added."""
        words, masks = _places(hashes)
        return np.flatnonzero(self._words.take(words) & masks == masks)

    def _set(self, hashes: Hashes) -> None:
        """Of the hashes that share a word, one wins a pass. That still beats `bitwise_or.at`."""
        words, masks = _places(hashes)
        while len(words):
            self._words[words] |= masks
            lost = self._words.take(words) & masks != masks
            words, masks = words[lost], masks[lost]

    def _slice(self, save: int) -> Hashes:
        start = save % _SLICES * _SLICE_WORDS
        return self._words[start : start + _SLICE_WORDS]


def _places(hashes: Hashes) -> tuple[NDArray[np.int64], Hashes]:
    """For each hash, its word and its bits in that word."""
    signed = hashes.astype(np.int64)
    masks = _TWO_BITS.take(signed >> 16 & 4095) | _TWO_BITS.take(signed >> 28 & 4095)
    return signed >> (64 - _WORD_BITS) & (2**_WORD_BITS - 1), masks


class Recent:
    """The heights of recently delivered ids, in a hash table that is made of arrays.

    A dict would keep an object alive for each id, and wait for memory at each one. Here a whole
    call's ids take each step together.

    Each slot starts a chain through the entries whose hashes begin with its number.
    Entries are numbered from 1 in the order in which they came, and 0 ends a chain.
    """

    def __init__(self, room: int) -> None:
        """Memory is taken as it is needed, since a store that forgets makes many of these."""
        self._room, self._count = room, 0
        self._entries: Rows = np.empty((0, ID_WORDS + 1), WORD)
        self._next = np.empty(0, np.int32)

    @cached_property
    def _slots(self) -> NDArray[np.int32]:
        return np.zeros(2**_SLOT_BITS, np.int32)

    def __len__(self) -> int:
        return self._count

    @property
    def entries(self) -> Rows:
        return self._entries[1 : 1 + self._count]

    def clear(self) -> None:
        """Keeps the memory, which costs more to get anew than to fill."""
        if self._count:
            self._count = 0
            self._slots.fill(0)

    def add(self, ids: Rows, hashes: Hashes, heights: ArrayLike) -> None:
        start, stop = 1 + self._count, 1 + self._count + len(ids)
        if stop > len(self._next):
            size = max(stop, min(4 * stop, 1 + self._room))
            self._entries = np.resize(self._entries, (size, ID_WORDS + 1))
            self._next = np.resize(self._next, size)
        self._entries[start:stop, :ID_WORDS] = ids
        self._entries[start:stop, ID_WORDS] = heights
        self._count += len(ids)
        slots, numbers = _slots_of(hashes), np.arange(start, stop, dtype=np.int32)
        while len(slots):  # Of the entries that share a slot, one gets it in each pass.
            self._next[numbers] = self._slots.take(slots)
            self._slots[slots] = numbers
            lost = self._slots.take(slots) != numbers
            slots, numbers = slots[lost], numbers[lost]

    def heights(self, ids: Rows, hashes: Hashes) -> NDArray[np.uint64]:
        """The latest height of each id, or 0."""
        heights = np.zeros(len(ids), WORD)
        places, numbers = np.arange(len(ids)), self._slots.take(_slots_of(hashes))
        while len(going := numbers.nonzero()[0]):
            places, numbers = places.take(going), numbers.take(going)
            entries = self._entries.take(numbers, axis=0)
            same = (entries[:, :ID_WORDS] == ids.take(places, axis=0)).all(axis=1)
            heights[places] = np.maximum(heights.take(places), entries[:, ID_WORDS] * same)
            numbers = self._next.take(numbers)
        return heights


def _slots_of(hashes: Hashes) -> NDArray[np.int64]:
    return (hashes >> np.uint64(64 - _SLOT_BITS)).astype(np.int64)
