"""Each simulated node's `validate` and `admit`, which may change during a run."""

from collections.abc import Iterable
from functools import partial

from qofab._host.judges import SlicedJudge
from qofab._kernel.judge import Check, Judge
from qofab._kernel.judge import Rules as Validate
from qofab.cluster import Cluster
from qofab.errors import ConfigError
from qofab.testing._simulator.host import Processor
from qofab.testing._simulator.network import Clock


class Rules:
    """They belong to the node and not to its process, so they outlive a restart."""

    def __init__(
        self,
        n: int,
        correct: list[int],
        validate: Validate,
        admit: Check | None,
        *,
        allow_sealed: bool,
    ) -> None:
        self._allow_sealed = allow_sealed
        self.validate: dict[int, tuple[Judge, float]] = {}
        self.admit: dict[int, Check | None] = {}
        self.set_validate(range(n), validate, 0)
        self.set_admit(range(n), admit)
        self._correct = correct
        self._first = validate, admit
        self._accepted: set[tuple[bytes | None, int]] = set()
        self.doubted: set[bytes] = set()
        """The payloads that some node's `validate` has refused, or raised on."""

    def set_validate(self, nodes: Iterable[int], validate: Validate, seconds: float) -> None:
        if not (isinstance(seconds, int | float) and seconds >= 0):
            raise ConfigError(f"the seconds of a validate must be 0 or more, not {seconds!r}")
        judge = Judge(validate, None)
        judge.allow_sealed = self._allow_sealed
        self.validate |= dict.fromkeys(nodes, (judge, seconds))

    def set_admit(self, nodes: Iterable[int], admit: Check | None) -> None:
        self.admit |= dict.fromkeys(nodes, Judge(None, admit).admit)

    def add(self, node: int) -> None:
        """A newcomer has the rules with which the run began."""
        self.set_validate([node], self._first[0], 0)
        self.set_admit([node], self._first[1])

    def accept(self, node: int, payload: bytes | None, version: int) -> None:
        """None stands for every payload."""
        if node in self._correct:
            self._accepted.add((payload, version))

    def was_accepted(self, payload: bytes, version: int) -> bool:
        """By some correct node, at some time, in an epoch with this version of `validate`."""
        return (None, version) in self._accepted or (payload, version) in self._accepted


class SimulatedJudge(SlicedJudge):
    """Follows its node's rules from turn to turn, and keeps the processor busy meanwhile."""

    def __init__(self, rules: Rules, node: int, clock: Clock, processor: Processor) -> None:
        super().__init__(None, None, len(rules.admit), lambda: clock.now + processor.blocked)
        self._rules = rules
        self._node = node
        self._processor = processor
        self._cluster: Cluster | None = None

    def check_version(self, cluster: Cluster) -> None:
        self._rules.validate[self._node][0].check_version(cluster)

    def use_version(self, cluster: Cluster) -> None:
        super().use_version(cluster)
        self._cluster = cluster
        self._follow(cluster)

    def begin_turn(self) -> None:
        super().begin_turn()
        if self._cluster:
            self._follow(self._cluster)

    def _follow(self, cluster: Cluster) -> None:
        (judge, seconds), version = self._rules.validate[self._node], cluster.validate_version
        judge.use_version(cluster)
        self.refuses_envelopes = judge.refuses_envelopes
        self.admit = self._rules.admit[self._node]
        if judge.validate or seconds:
            self.validate = partial(self._validate, judge.validate, seconds, version)
        else:
            self.validate = None
            self._rules.accept(self._node, None, version)

    def _validate(self, rule: Check | None, seconds: float, version: int, payload: bytes) -> bool:
        self._processor.blocked += seconds
        valid = False
        try:
            valid = rule is None or bool(rule(payload))
        finally:
            if valid:
                self._rules.accept(self._node, payload, version)
            else:
                self._rules.doubted.add(payload)
        return valid
