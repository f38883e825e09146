"""Payloads that wait outside the replica until it has room, first come first served."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice

import attrs

from qofab._base.limits import MAX_ITEMS, PIECE_BYTES
from qofab._kernel.wire import one_piece
from qofab.cluster import Cluster
from qofab.errors import RefusedError
from qofab.events import Refused
from qofab.sealing._envelope import committee_of, is_for_another

_ENVELOPE_CAUSES = {
    "sealed": "this node has a validate, which cannot see inside an envelope. Submit the payload "
    "plain, or check contents when you execute and pass allow_sealed=True",
    "repeat": "an envelope with its signer is in the blocks already",
}


@attrs.define(eq=False)
class Submission:
    waiting: deque[bytes]
    """Until the replica's answer is stored, so a crash before that loses none."""
    refused: dict[bytes, Refused] = attrs.Factory(dict)
    on_done: Callable[[], object] = lambda: None


class Submissions:
    def __init__(self) -> None:
        self._queue: dict[Submission, None] = {}
        self._offered: list[tuple[Submission, list[bytes]]] = []

    def add(self, payloads: Sequence[bytes]) -> Submission:
        submission = Submission(deque(payloads))
        self._queue[submission] = None
        return submission

    def remove(self, submission: Submission) -> None:
        self._queue.pop(submission, None)

    def __iter__(self) -> Iterator[Submission]:
        return iter(self._queue)

    def __bool__(self) -> bool:
        return bool(self._queue)

    def offer(self, room: int) -> list[bytes]:
        """The next payloads to submit. Call `settle` once the replica's answer is stored."""
        payloads: list[bytes] = []
        room, size = min(room, MAX_ITEMS), 0
        for submission in self._queue:
            part = list(islice(submission.waiting, room - len(payloads)))
            if (part_size := sum(map(len, part))) > 2 * PIECE_BYTES:
                part = list(one_piece(part, len))
            self._offered.append((submission, part))
            payloads += part
            size += part_size
            if len(part) < len(submission.waiting) or len(payloads) == room or size > PIECE_BYTES:
                break
        return payloads

    def offered(self) -> list[bytes]:
        return [payload for _, part in self._offered for payload in part]

    def withdraw_offer(self) -> None:
        self._offered = []

    def settle(self, refusals: Sequence[Refused]) -> bool:
        """False if nothing was offered. Payloads that found the node full keep their places."""
        if not self._offered:
            return False
        full = {p for refusal in refusals if refusal.reason == "full" for p in refusal.payloads}
        refused = {p: each for each in refusals if each.reason != "full" for p in each.payloads}
        for submission, part in self._offered:
            waiting = submission.waiting
            if len(part) == len(waiting):
                waiting.clear()
            else:
                for _ in part:
                    waiting.popleft()
            if refusals:
                waiting.extendleft(filter(full.__contains__, reversed(part)))
                submission.refused |= {p: refused[p] for p in part if p in refused}
            if not waiting:
                self.remove(submission)
                submission.on_done()
        self._offered = []
        return True


def refusal_error(cluster: Cluster, refused: Mapping[bytes, Refused]) -> RefusedError:
    """One error that names each cause."""
    causes, raised, committee = {}, None, committee_of(cluster)
    for payload, refusal in refused.items():
        check, raised = (
            "validate" if refusal.reason == "invalid" else "admit",
            raised or refusal.error,
        )
        cause = f"{check} does not accept it"
        if refusal.reason == "too large":
            cause = f"{len(payload)} bytes, and the limit is {cluster.limits.max_payload}"
        elif refusal.reason == "left":
            check, cause = "", "a change has removed this node, so submit it to a member"
        elif refusal.reason in _ENVELOPE_CAUSES:
            check, cause = "", _ENVELOPE_CAUSES[refusal.reason]
        elif is_for_another(committee, payload):
            check, cause = "", "an envelope for another committee: seal it with this cluster's file"
        elif refusal.error:
            cause = f"{check} raised {type(refusal.error).__name__}"
        reason = {"left": "not taken", "repeat": "a repeat"}.get(refusal.reason, refusal.reason)
        causes[reason, check] = f"{reason}: {cause}"
    reasons = tuple(refusal.reason for refusal in refused.values())
    error = RefusedError(
        f"a payload is {'; another is '.join(causes.values())}", tuple(refused), reasons
    )
    error.__cause__ = raised
    return error
