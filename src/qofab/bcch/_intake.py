"""Which submitted payloads a node takes."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from inspect import iscoroutinefunction
from itertools import accumulate, filterfalse
from typing import Literal

from qofab._base.ids import ids_of
from qofab._kernel.outbox import Outbox
from qofab.bcch._exchange import Exchange
from qofab.bcch._pool import Pool
from qofab.bcch._sender import Sender
from qofab.errors import UsageError
from qofab.events import Refused


class Validity:
    """The size limit and the host's `validate`."""

    def __init__(self, max_payload: int, validate: Callable[[bytes], bool] | None) -> None:
        if validate is not None and (not callable(validate) or iscoroutinefunction(validate)):
            raise UsageError(f"validate must be a plain function of a payload, not {validate!r}")
        self.max_payload = max_payload
        self.validate = validate

    def __call__(self, payload: bytes) -> bool:
        if len(payload) > self.max_payload:
            return False
        try:
            return self.validate is None or bool(self.validate(payload))
        except Exception:  # A peer chooses the payload, and must not be able to stop the node.
            return False


class Intake:
    def __init__(
        self, outbox: Outbox, pool: Pool, exchange: Exchange, sender: Sender, valid: Validity
    ) -> None:
        self._outbox = outbox
        self._pool = pool
        self._exchange = exchange
        self._sender = sender
        self._valid = valid

    def submit(self, payloads: Sequence[bytes]) -> None:
        limit = self._valid.max_payload
        if max(map(len, payloads), default=0) > limit:
            self._refuse([payload for payload in payloads if len(payload) > limit], "too large")
            payloads = [payload for payload in payloads if len(payload) <= limit]
        bodies = dict(zip(ids_of(payloads), payloads, strict=True))
        self._exchange.submitted(bodies)
        new = list(filterfalse(self._sender.listed.__contains__, bodies))
        dropped = list(self._outbox.journal.heights(new))
        if self._valid.validate:
            delivered = set(dropped)
            invalid = [id for id in new if id not in delivered and not self._valid(bodies[id])]
            self._refuse([bodies[id] for id in invalid], "invalid")
            dropped += invalid
        if dropped:
            for id in dropped:
                del bodies[id]
            new = list(filter(bodies.__contains__, new))
        fitting = self._fitting(new, bodies)
        self._refuse([bodies.pop(id) for id in new[fitting:]], "full")
        for id in list(filter(self._pool.bodies.__contains__, bodies)):
            del bodies[id]
        self._exchange.hold(bodies)
        if fitting:
            self._sender.append(new[:fitting], own=True)

    def _fitting(self, ids: list[bytes], bodies: dict[bytes, bytes]) -> int:
        """How many of the first ids fit the share. None overtakes one that does not."""
        count, size = self._sender.room()
        if sum(map(len, bodies.values())) <= size:
            return min(count, len(ids))
        return bisect_right(list(accumulate(len(bodies[id]) for id in ids[:count])), size)

    def _refuse(
        self, payloads: Sequence[bytes], reason: Literal["too large", "invalid", "full"]
    ) -> None:
        if payloads:
            self._outbox.emit(Refused(tuple(payloads), reason))
