"""Each simulated node's `validate` and `admit`, which may change during a run."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

from qofab._host.judges import SlicedJudge
from qofab._kernel.judge import Check, Judge
from qofab._kernel.judge import Rules as Validate
from qofab.cluster import Cluster
from qofab.errors import ConfigError

if TYPE_CHECKING:
    from qofab.testing._simulator.host import Host


class Rules:
    """They belong to the node and not to its process, so they outlive a restart.

    A newcomer has the rules with which the run began.
    """

    def __init__(self, validate: Validate, admit: Check | None, *, allow_sealed: bool) -> None:
        self._allow_sealed = allow_sealed
        first, admit = self._judge(validate), Judge(None, admit).admit
        self.validate: dict[int, tuple[Judge, float]] = defaultdict(lambda: (first, 0))
        self.admit: dict[int, Check | None] = defaultdict(lambda: admit)
        self.accepted: set[tuple[bytes | None, int]] = set()
        """By some correct node, each with its version of `validate`. None is every payload."""
        self.doubted: set[bytes] = set()
        """The payloads that some node's `validate` has refused, or raised on."""

    def set_validate(self, nodes: Iterable[int], validate: Validate, seconds: float) -> None:
        if not (isinstance(seconds, int | float) and seconds >= 0):
            raise ConfigError(f"the seconds of a validate must be 0 or more, not {seconds!r}")
        self.validate |= dict.fromkeys(nodes, (self._judge(validate), seconds))

    def set_admit(self, nodes: Iterable[int], admit: Check | None) -> None:
        self.admit |= dict.fromkeys(nodes, Judge(None, admit).admit)

    def _judge(self, validate: Validate) -> Judge:
        judge = Judge(validate, None)
        judge.allow_sealed = self._allow_sealed
        return judge


class SimulatedJudge(SlicedJudge):
    """Follows its node's rules from turn to turn, and keeps the processor busy meanwhile."""

    def __init__(self, host: "Host") -> None:
        simulator, processor = host.simulator, host.processor
        super().__init__(None, None, len(simulator.keys), lambda: simulator.now + processor.blocked)
        self._rules, self._node, self._processor = simulator._rules, host.node, processor
        self._accepted = self._rules.accepted if host.node in simulator.correct else set()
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
            self._accepted.add((None, version))

    def _validate(self, rule: Check | None, seconds: float, version: int, payload: bytes) -> bool:
        self._processor.blocked += seconds
        valid = False
        try:
            valid = rule is None or bool(rule(payload))
        finally:
            if valid:
                self._accepted.add((payload, version))
            else:
                self._rules.doubted.add(payload)
        return valid
