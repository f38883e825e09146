"""The bounded queue in which frames wait for one peer."""

from collections import deque

from qofab._base.limits import QUEUED_BYTES, QUEUED_FRAMES, WRITE_BYTES


class FrameQueue:
    """First in, first out. It drops a frame that is over `max_frame` or that finds it full."""

    def __init__(self, max_frame: int) -> None:
        self.max_frame = max_frame
        self.frames: deque[bytes] = deque()
        """Only to look at."""
        self._size = 0

    def put(self, frame: bytes) -> None:
        full = self._size >= QUEUED_BYTES or len(self.frames) >= QUEUED_FRAMES
        if not full and len(frame) <= self.max_frame:
            self.frames.append(frame)
            self._size += len(frame)

    def take(self, most: int = QUEUED_FRAMES) -> list[bytes]:
        """The oldest frames: as many as go in one write, and no more than `most`."""
        frames, size = self.frames, 0
        taken: list[bytes] = []
        while frames and size < WRITE_BYTES and len(taken) < most:
            taken.append(frame := frames.popleft())
            size += len(frame)
        self._size -= size
        return taken
