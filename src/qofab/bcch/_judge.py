"""The host's two checks: `validate`, which all nodes share, and this node's own `admit`."""

from collections.abc import Callable, Container, Iterator, Mapping
from inspect import iscoroutinefunction
from typing import TypeAlias

from qofab.errors import UsageError

Check: TypeAlias = Callable[[bytes], bool]
Verdict: TypeAlias = bool | Exception


def verdict_of(check: Check | None, payload: bytes) -> Verdict:
    try:
        return check is None or bool(check(payload))
    except Exception as error:  # A stranger chooses the payload, and must not stop the node.
        return error


class Judge:
    """Gives every verdict at once. `qofab._host.judges` has those that take their time."""

    def __init__(self, validate: Check | None, admit: Check | None) -> None:
        for name, check in (("validate", validate), ("admit", admit)):
            if check is not None and (not callable(check) or iscoroutinefunction(check)):
                raise UsageError(f"{name} must be a plain function of a payload, not {check!r}")
        self.validate = validate
        self.admit = admit

    def verdicts(
        self, source: int, bodies: Mapping[bytes, bytes], valid: Container[bytes] = ()
    ) -> Iterator[Verdict]:
        """What `validate` says of each of the bodies that node `source` lists, given by id.

        The ids in `valid` have passed before. A judge may stop early, and is then asked again.
        """
        return (id in valid or verdict_of(self.validate, body) for id, body in bodies.items())
