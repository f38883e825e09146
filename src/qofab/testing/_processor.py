"""The time that a simulated node needs for its work, reckoned from counts alone."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from qofab.errors import ConfigError
from qofab.events import Deliver, Effect, Event, Listed, Received, Send, Submit
from qofab.replica import Replica

Speed: TypeAlias = float | Callable[[int], float | None] | None

# Seconds at speed 1. They are round figures of the size that CPython needs on one core.
_TURN = 50e-6
_FRAME = 50e-6
_SIGNATURE = 65e-6
_PAYLOAD = 2e-6
_BYTE = 3e-9

_SIGNATURE_MARK = b"\xc4\x40"
"""How msgpack begins a string of 64 bytes. To count these spares decoding each frame again."""


class Processor:
    def __init__(self, speed: Speed, node: int) -> None:
        self._speed = speed(node) if callable(speed) else speed
        if self._speed is not None and not (
            isinstance(self._speed, int | float) and self._speed > 0
        ):
            raise ConfigError(f"cpu must be a positive speed, or None, not {self._speed!r}")
        self._work = 0.0
        self.blocked = 0.0
        """Seconds spent in the host's callbacks in this turn, whatever the speed."""

    def meter(self, replica: Replica) -> None:
        """From now on, count the work of the replica's calls."""
        handle_all = replica.handle_all

        def metered(events: Iterable[Event], **times: Any) -> list[Effect]:
            events = list(events)
            effects = handle_all(events, **times)
            self._work += _TURN + sum(map(_cost, events)) + sum(map(_cost, effects))
            return effects

        if self._speed:
            replica.handle_all = metered  # type: ignore[method-assign]

    def time_used(self) -> float:
        """Since this was last asked."""
        used = self.blocked + (self._work / self._speed if self._speed else 0.0)
        self._work = self.blocked = 0.0
        return used


def _cost(item: Event | Effect) -> float:
    match item:
        case Received(frame=frame):
            return _FRAME + _BYTE * len(frame) + _SIGNATURE * frame.count(_SIGNATURE_MARK)
        case Send(to=to, frame=frame):
            return _FRAME + _BYTE * len(frame) * len(to)
        case Submit(payloads=payloads) | Deliver(payloads=payloads):
            return _PAYLOAD * len(payloads) + _BYTE * sum(map(len, payloads))
        case Listed(ids=ids):
            return _PAYLOAD * len(ids)
    return 0.0
