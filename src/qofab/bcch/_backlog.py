"""One sender's own entries that are delivered, but wait for envelopes to be opened.

Opening is much slower than ordering. If a share were free again at delivery, any sender could put
the blocks ever further behind the deliveries.
"""

import math
from collections import deque


class Backlog:
    def __init__(self) -> None:
        self.count = 0
        self._cleared: float = math.inf
        """Without a part that opens envelopes, nothing ever waits."""
        self._batches: deque[tuple[int, int]] = deque()

    def add(self, height: int, count: int) -> None:
        if count and height > self._cleared:
            self._batches.append((height, count))
            self.count += count

    def clear(self, height: int) -> None:
        self._cleared = height
        while self._batches and self._batches[0][0] <= height:
            self.count -= self._batches.popleft()[1]
