"""Judges that keep a slow `validate` from holding up the host's loop."""

from collections import Counter
from collections.abc import Callable, Container, Iterator, Mapping
from itertools import islice
from typing import NamedTuple

from qofab._base.limits import VALIDATE_SLICE, VALIDATED_AHEAD
from qofab._kernel.judge import Check, Judge, Rules, Verdict, verdict_of
from qofab._kernel.wire import one_piece
from qofab.cluster import Cluster
from qofab.errors import UsageError

_JOB = 32


class Job(NamedTuple):
    """Payloads by id, for a thread to validate."""

    source: int
    validate: Check | None
    bodies: dict[bytes, bytes]
    epoch: int

    def run(self) -> list[Verdict]:
        return [verdict_of(self.validate, body) for body in self.bodies.values()]


class SlicedJudge(Judge):
    """The lists that wait share a turn's slice of time, and each gets at least one verdict."""

    def __init__(
        self, validate: Rules, admit: Check | None, n: int, clock: Callable[[], float]
    ) -> None:
        super().__init__(validate, admit)
        self._n = n
        self._share = VALIDATE_SLICE / n
        self._given: Counter[int] = Counter()
        self._clock = clock
        self._spent: dict[int, float] = {}
        self.cut_short: set[int] = set()
        """The lists that did not get all their verdicts in this turn."""
        self.wants_turn = False
        self.jobs: list[Job] = []

    def use_version(self, cluster: Cluster) -> None:
        super().use_version(cluster)
        self._n = cluster.n

    def begin_turn(self) -> None:
        self._share = VALIDATE_SLICE / (len(self.cut_short) or self._n)
        self._spent, self.cut_short, self.wants_turn = {}, set(), False
        self._given.clear()

    def appetite(self, source: int) -> int:
        """How many payloads are worth offering in the next turn, after this one was cut short."""
        return min((self._n + 1) * (self._given[source] + 1), VALIDATED_AHEAD)

    def is_working_on(self, source: int) -> bool:
        return False

    def waits(self) -> dict[int, float]:
        """For each list that has jobs under way, the seconds since one began or last finished."""
        return {}

    def finish(self, job: Job, verdicts: list[Verdict]) -> None:
        """One of `jobs` has run."""

    def verdicts(
        self, source: int, bodies: Mapping[bytes, bytes], valid: Container[bytes] = ()
    ) -> Iterator[Verdict]:
        """The time between two verdicts counts too, since the caller spends it in `admit`."""
        began = self._clock() - self._spent.get(source, 0)
        for place, (id, body) in enumerate(bodies.items()):
            if self._is_out_of_time(source):
                self.wants_turn = True
            elif (verdict := id in valid or self._verdict(source, id, body)) is not None:
                self._spent[source] = self._clock() - began  # The caller may not come back.
                self._given[source] += 1
                yield verdict
                self._spent[source] = self._clock() - began
                continue
            else:
                rest = islice(bodies.items(), place, None)
                self._prepare(source, (each for each in rest if each[0] not in valid))
            self.cut_short.add(source)
            return

    def _is_out_of_time(self, source: int) -> bool:
        spent = self._spent
        return source in spent and (
            spent[source] >= self._share or sum(spent.values()) >= VALIDATE_SLICE
        )

    def _verdict(self, source: int, id: bytes, body: bytes) -> Verdict | None:
        return verdict_of(self.validate, body)

    def _prepare(self, source: int, bodies: Iterator[tuple[bytes, bytes]]) -> None:
        """The first of these has no verdict yet."""


class ThreadedJudge(SlicedJudge):
    """Leaves `validate` to `jobs`, which the driver runs on threads and brings to `finish`.

    Each list has one piece under way at a time, and only its last piece's verdicts are kept.
    """

    def __init__(
        self, validate: Rules, admit: Check | None, n: int, clock: Callable[[], float]
    ) -> None:
        super().__init__(validate, admit, n, clock)
        self._epoch = 0
        self._verdicts: dict[bytes, Verdict | None] = {}
        self._pieces: dict[int, list[bytes]] = {}
        self._running: Counter[int] = Counter()
        self._moved_at: dict[int, float] = {}
        self._refused: dict[int, bytes] = {}
        self._waiting: dict[int, bytes] = {}
        """The first id of each piece under way. Another list's job may hold it."""

    def use_version(self, cluster: Cluster) -> None:
        """No verdict of an earlier epoch's rule may count in this one."""
        super().use_version(cluster)
        self._epoch, self._running = cluster.epoch, Counter()
        self._verdicts, self._pieces, self._waiting, self._refused = {}, {}, {}, {}

    def is_working_on(self, source: int) -> bool:
        return source in self._waiting

    def appetite(self, source: int) -> int:
        return VALIDATED_AHEAD

    def waits(self) -> dict[int, float]:
        return {source: self._clock() - self._moved_at[source] for source in +self._running}

    def finish(self, job: Job, verdicts: list[Verdict]) -> None:
        if job.epoch != self._epoch:
            return
        self._verdicts.update(zip(job.bodies, verdicts, strict=True))
        self._running[job.source] -= 1
        self._moved_at[job.source] = self._clock()
        for source, id in list(self._waiting.items()):
            if not self._running[source] and self._verdicts.get(id, True) is not None:
                del self._waiting[source]
                self.wants_turn = True

    def _verdict(self, source: int, id: bytes, body: bytes) -> Verdict | None:
        if self._verdicts.get(id) is None:
            return None
        if (verdict := self._verdicts.pop(id)) is not True:
            self._refused[source] = id
        elif self._refused.get(source) == id:
            # The rule has changed, or a trouble has passed. Each old refusal would cost a pause.
            del self._refused[source]
            self._verdicts = {i: v for i, v in self._verdicts.items() if v is True or v is None}
        return verdict

    def _prepare(self, source: int, bodies: Iterator[tuple[bytes, bytes]]) -> None:
        if self.is_working_on(source):
            return
        piece = dict(one_piece(islice(bodies, VALIDATED_AHEAD), lambda each: len(each[1])))
        for id in self._pieces.get(source, ()):
            if id not in piece and self._verdicts.get(id) is not None:
                del self._verdicts[id]
        new = [id for id in piece if id not in self._verdicts]
        self._pieces[source], self._waiting[source] = list(piece), next(iter(piece))
        self._verdicts |= dict.fromkeys(new)
        self._moved_at[source] = self._clock()
        for start in range(0, len(new), _JOB):
            part = {id: piece[id] for id in new[start : start + _JOB]}
            self.jobs.append(Job(source, self.validate, part, self._epoch))
            self._running[source] += 1


def make_judge(
    validate: Rules, admit: Check | None, threads: int, n: int, clock: Callable[[], float]
) -> SlicedJudge:
    if type(threads) is not int or threads < 0:
        raise UsageError(f"validate_threads must be a whole number, 0 or more, not {threads!r}")
    if threads and validate is not None:
        return ThreadedJudge(validate, admit, n, clock)
    return SlicedJudge(validate, admit, n, clock)
