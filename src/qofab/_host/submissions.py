"""Payloads that wait outside the replica until it has room, first come first served."""

from collections import deque
from collections.abc import Callable, Sequence

import attrs
import trio

from qofab._base.limits import MAX_ITEMS, PIECE_BYTES
from qofab._kernel.wire import one_piece
from qofab.events import Refused


@attrs.define(eq=False)
class Submission:
    waiting: deque[Sequence[bytes]]
    invalid: list[bytes] = attrs.Factory(list)
    stored: bool = False
    done: trio.Event = attrs.Factory(trio.Event)


class Submissions:
    def __init__(self, share: int) -> None:
        self._share = share
        self._queue: dict[Submission, None] = {}
        self._taken: list[tuple[Submission, Sequence[bytes]]] = []
        self._too_little_room = 0

    def add(self, payloads: Sequence[bytes]) -> Submission:
        starts = range(0, len(payloads), MAX_ITEMS)
        submission = Submission(deque(payloads[start : start + MAX_ITEMS] for start in starts))
        self._queue[submission] = None
        return submission

    def remove(self, submission: Submission) -> None:
        self._queue.pop(submission, None)

    def release_all(self) -> None:
        for submission in self._queue:
            submission.done.set()

    def __bool__(self) -> bool:
        return bool(self._queue)

    def could_use(self, room: int) -> bool:
        return bool(self._queue) and room > self._too_little_room

    def take(self, room: int) -> list[bytes]:
        """The next payloads to submit. Call `settle` once the replica's answer is stored."""
        payloads: list[bytes] = []
        room, size = min(room, MAX_ITEMS), 0
        for submission in self._queue:
            first = submission.waiting.popleft()
            part = first[: room - len(payloads)]
            if (part_size := sum(map(len, part))) > 2 * PIECE_BYTES:
                part = list(one_piece(part, len))
            if len(part) < len(first):
                submission.waiting.appendleft(first[len(part) :])
            self._taken.append((submission, part))
            payloads += part
            size += part_size
            if submission.waiting or len(payloads) == room or size > PIECE_BYTES:
                break
        return payloads

    def settle(self, refusals: list[Refused], room: Callable[[], int]) -> None:
        if not self._taken:
            return
        full = {p for refusal in refusals if refusal.reason == "full" for p in refusal.payloads}
        bad = {p for refusal in refusals if refusal.reason == "invalid" for p in refusal.payloads}
        for submission, part in self._taken:
            if bad:
                submission.invalid += filter(bad.__contains__, part)
            if full and (again := list(filter(full.__contains__, part))):
                submission.waiting.appendleft(again)
            if not submission.waiting:
                self.remove(submission)
                submission.stored = True
                submission.done.set()
        self._taken = []
        # Bytes come back to a share only with payloads, and an empty share takes any payload.
        self._too_little_room = min(room(), self._share - 1) if full else 0
