"""How many bytes may be under way in one direction of a link.

The window aims at a queue of one round trip and a little more. That keeps the link busy, and it
bounds how long a vote waits behind bulk. It affects speed, never safety.
"""

from qofab._base.limits import KIB, WINDOW_BYTES

LEAST = 32 * KIB
_FIRST = 128 * KIB
_GROWTH = 4
_MEASURABLE = 8 * KIB
"""The time that fewer bytes take says nothing about a link's rate."""


class Window:
    def __init__(self) -> None:
        self.size: float = _FIRST
        self.rate = 0.0
        """Bytes a second at the last measurement, or 0."""

    def measure(self, flight: float, queued: float, target: float) -> None:
        """`flight` bytes were under way, and delayed a probe by `queued` seconds."""
        if flight < _MEASURABLE:
            return
        self.rate = flight / max(queued, 1e-4)
        fitting = min(self.rate * target, _GROWTH * flight, WINDOW_BYTES)
        self.size = max(fitting, self.size / 2 if queued > target else self.size, LEAST)
