"""Each simulated node's `validate` and `admit`, which may change during a run."""

from collections.abc import Iterable

from qofab._host.judges import SlicedJudge
from qofab.bcch._judge import Check, Judge
from qofab.errors import ConfigError
from qofab.testing._clock import Clock
from qofab.testing._processor import Processor


class Rules:
    """They belong to the node and not to its process, so they outlive a restart."""

    def __init__(
        self, n: int, correct: list[int], validate: Check | None, admit: Check | None
    ) -> None:
        self.validate: dict[int, tuple[Check | None, float]] = {}
        self.admit: dict[int, Check | None] = {}
        self.set_validate(range(n), validate, 0)
        self.set_admit(range(n), admit)
        self._correct = correct
        self._first = validate, admit
        self._accepted: set[bytes | None] = set()

    def set_validate(self, nodes: Iterable[int], validate: Check | None, seconds: float) -> None:
        if not (isinstance(seconds, int | float) and seconds >= 0):
            raise ConfigError(f"the seconds of a validate must be 0 or more, not {seconds!r}")
        self.validate |= dict.fromkeys(nodes, (Judge(validate, None).validate, seconds))

    def set_admit(self, nodes: Iterable[int], admit: Check | None) -> None:
        self.admit |= dict.fromkeys(nodes, Judge(None, admit).admit)

    def add(self, node: int) -> None:
        """A newcomer has the rules with which the run began."""
        self.set_validate([node], self._first[0], 0)
        self.set_admit([node], self._first[1])

    def accept(self, node: int, payload: bytes | None) -> None:
        """None stands for every payload."""
        if node in self._correct:
            self._accepted.add(payload)

    def was_accepted(self, payload: bytes) -> bool:
        """By some correct node, at some time."""
        return None in self._accepted or payload in self._accepted


class SimulatedJudge(SlicedJudge):
    """Follows its node's rules from turn to turn, and keeps the processor busy meanwhile."""

    def __init__(self, rules: Rules, node: int, clock: Clock, processor: Processor) -> None:
        super().__init__(None, None, len(rules.admit), lambda: clock.now + processor.blocked)
        self._rules = rules
        self._node = node
        self._processor = processor

    def begin_turn(self) -> None:
        super().begin_turn()
        rules, node = self._rules, self._node
        self.validate = None if rules.validate[node] == (None, 0) else self._validate
        self.admit = rules.admit[node]
        if self.validate is None:
            rules.accept(node, None)

    def _validate(self, payload: bytes) -> bool:
        validate, seconds = self._rules.validate[self._node]
        self._processor.blocked += seconds
        if valid := validate is None or bool(validate(payload)):
            self._rules.accept(self._node, payload)
        return valid
