"""Rows of a relation as bit sets over a window's runs, each computed when first wanted.

A run's first id stands for it here.
"""

from collections.abc import Callable

import numpy as np

from qofab._base.ids import Flags, Ints

# These trade time against memory and never change the result.
WIDE = 4096
"""Above this many runs, a window's rows are put together from bit sets."""
BATCH_CELLS = 1 << 18
"""The comparisons that a narrower window makes at once."""
CACHE_BITS = 1 << 27
"""What a window keeps of one relation."""
DIGIT = 256
"""The base in which a wide window writes positions."""


class Rows(dict[int, int]):
    """`compute(key)` returns the row for that key and perhaps others. Up to `most` are kept."""

    def __init__(self, compute: Callable[[int], dict[int, int]], most: int) -> None:
        self._compute, self._most = compute, most

    def __missing__(self, key: int) -> int:
        if len(self) >= self._most:
            self.clear()
        self.update(self._compute(key))
        return self[key]


def comparer(positions: Ints) -> "_Narrow | _Wide":
    """What computes rows over the runs with these positions."""
    return _Wide(positions) if positions.shape[1] > WIDE else _Narrow(positions)


class _Narrow:
    """Compares many runs with all the others at once."""

    def __init__(self, positions: Ints) -> None:
        self._positions = positions[:, None, :]

    def behind(self, bounds: Ints, lists: int, *, fewer: bool = False) -> Rows:
        """Row `r` has the ids past `bounds[j, r]` in at least that many lists `j`, or in fewer."""
        n, _, size = self._positions.shape
        counter = np.uint8 if n < 256 else np.uint16
        batch = max(1, BATCH_CELLS // self._positions.size)

        def compute(run: int) -> dict[int, int]:
            start = run - run % batch
            past = bounds[:, start : start + batch, None] < self._positions
            counts = np.add.reduce(past.view(np.uint8), axis=0, dtype=counter)
            flags = counts < lists if fewer else counts >= lists
            packed = np.packbits(flags, axis=1, bitorder="little")
            rows = packed.view(f"V{packed.shape[1]}").ravel().tolist()
            return {r: int.from_bytes(row, "little") for r, row in enumerate(rows, start)}

        return Rows(compute, CACHE_BITS // size)


class _Wide:
    """Gives the same rows, several times faster where a client has made the lists disagree widely.

    A position is past a bound if its high digit is greater, or is no less while its low digit is
    greater. Digits have few values, so the set of ids for each is worth keeping.
    """

    def __init__(self, positions: Ints) -> None:
        n, self._size = positions.shape

        def at_least(digits: Ints) -> Rows:
            return Rows(lambda d: {d: pack(digits >= d)}, CACHE_BITS // (n * self._size))

        self._digits = [
            (at_least(high), at_least(low))
            for high, low in zip(*np.divmod(positions, np.uint16(DIGIT)), strict=True)
        ]

    def behind(self, bounds: Ints, lists: int, *, fewer: bool = False) -> Rows:
        everyone = (1 << self._size) - 1
        # Each id has a binary counter, with a bit in each plane. It overflows after `lists` votes.
        depth = (lists - 1).bit_length()
        start = [everyone if -lists >> plane & 1 else 0 for plane in range(depth)]

        def compute(run: int) -> dict[int, int]:
            planes, enough = start.copy(), 0
            for bound, (high, low) in zip(bounds[:, run].tolist(), self._digits, strict=True):
                upper, lower = divmod(bound, DIGIT)
                carry = high[upper + 1] | high[upper] & low[lower + 1]
                for index, plane in enumerate(planes):
                    planes[index], carry = plane ^ carry, plane & carry
                enough |= carry
            return {run: everyone ^ enough if fewer else enough}

        return Rows(compute, CACHE_BITS // self._size)


def pack(flags: Flags) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


def unpack(bits: int, size: int) -> Flags:
    packed = np.frombuffer(bits.to_bytes((size + 7) // 8, "little"), np.uint8)
    return np.unpackbits(packed, count=size, bitorder="little").view(bool)
