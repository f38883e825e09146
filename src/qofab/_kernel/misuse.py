"""Checks on what the host passes in. They come before anything changes."""

import math
from collections.abc import Collection, Iterable, Sequence

from qofab._kernel.timers import Timers
from qofab.errors import UsageError
from qofab.events import Received, Start, Submit, TimerFired

_CURES = {"str": "encode it first"} | dict.fromkeys(
    ("list", "tuple"), "give each payload on its own, as in node.submit(*payloads)"
)


def check_events(
    events: Iterable[object], own_types: tuple[type, ...], peers: Collection[int], *, started: bool
) -> None:
    """All machines take `Start`, `Received` and `TimerFired`, and each has its `own_types`."""
    for event in events:
        if isinstance(event, Received):
            if type(sender := event.sender) is not int or sender not in peers:
                raise UsageError(f"the sender must be the number of another member, not {sender!r}")
            if type(event.frame) is not bytes:
                raise UsageError(f"a frame must be bytes, not {type(event.frame).__name__}")
        elif isinstance(event, Submit) and Submit in own_types:
            check_payloads(event.payloads)
        elif not isinstance(event, (Start, TimerFired, *own_types)):
            raise UsageError(f"this machine does not take {type(event).__name__} as an event")
        if isinstance(event, Start) == started:
            raise UsageError("Start() must be the first event, and must come only once")
        started = True


def check_time(now: object, timers: Timers, *, started: bool) -> None:
    if started and (now is not None) != timers.exact:
        raise UsageError("pass now= in every call of a machine, or in none")
    if now is None:
        return
    if not (isinstance(now, (int, float)) and math.isfinite(now)):
        raise UsageError(f"now must be a number of seconds, not {now!r}")
    if started and now < timers.now:
        raise UsageError("now must not go back: take it from a monotonic clock")


def unix_milliseconds(seconds: object) -> int:
    if not (isinstance(seconds, (int, float)) and 0 <= seconds < 2**43):
        raise UsageError(
            "a cluster with timestamps needs the time in Unix seconds, as time.time() gives it, "
            f"not {seconds!r}: pass it as unix_time= in every call of a Replica"
        )
    return round(seconds * 1000)


def check_payloads(payloads: Sequence[bytes]) -> None:
    if not isinstance(payloads, Sequence) or isinstance(payloads, str | bytes | bytearray):
        raise UsageError(
            f"payloads must be a sequence of bytes, like [payload], not {type(payloads).__name__}"
        )
    if wrong := set(map(type, payloads)) - {bytes}:
        name = min(kind.__name__ for kind in wrong)
        cure = _CURES.get(name, "convert it with bytes()")
        raise UsageError(f"a payload must be bytes, not {name}: {cure}")


def check_ids(ids: Sequence[bytes]) -> None:
    if not isinstance(ids, Sequence) or any(type(id) is not bytes or len(id) != 32 for id in ids):
        raise UsageError("an id is the SHA-256 of a payload, as 32 bytes")
