"""The host's two checks: `validate`, which all nodes share, and this node's own `admit`."""

from collections.abc import Callable, Container, Iterator, Mapping
from inspect import iscoroutinefunction
from typing import TypeAlias

from qofab._base.parameters import ENVELOPE_TAGS
from qofab.cluster import Cluster
from qofab.errors import ConfigError, UsageError

Check: TypeAlias = Callable[[bytes], bool]
Rules: TypeAlias = Check | Mapping[int, Check | None] | None
"""One `validate` for all clusters, or one for each `Cluster.validate_version`."""
Verdict: TypeAlias = bool | Exception


def verdict_of(check: Check | None, payload: bytes) -> Verdict:
    try:
        return check is None or bool(check(payload))
    except Exception as error:  # A stranger chooses the payload, and must not stop the node.
        return error


class Judge:
    """Gives every verdict at once. `qofab._host.judges` has those that take their time."""

    def __init__(self, validate: Rules, admit: Check | None) -> None:
        self._versions = dict(validate) if isinstance(validate, Mapping) else None
        rules = list(validate.values()) if isinstance(validate, Mapping) else [validate]
        for name, check in (*(("validate", rule) for rule in rules), ("admit", admit)):
            if check is not None and (not callable(check) or iscoroutinefunction(check)):
                raise UsageError(f"{name} must be a plain function of a payload, not {check!r}")
        self.validate = next(iter(rules), None)
        self.admit = admit
        self.allow_sealed = False
        """Whether the host checks contents when it executes, so envelopes may skip `validate`."""
        self.refuses_envelopes = False
        self._rule = self.validate

    def check_version(self, cluster: Cluster) -> None:
        if self._versions is not None and cluster.validate_version not in self._versions:
            raise ConfigError(
                f"cluster {cluster.fingerprint} needs version {cluster.validate_version} of "
                f"validate, and this node was given {list(self._versions)}: start it with that one"
            )

    def use_version(self, cluster: Cluster) -> None:
        """An epoch of `cluster` begins."""
        self.check_version(cluster)
        rule = self._rule if self._versions is None else self._versions[cluster.validate_version]
        tags, allowed = ENVELOPE_TAGS[: cluster.block_version], self.allow_sealed
        self.refuses_envelopes = rule is not None and not allowed
        # A rule cannot see inside an envelope. It is not asked, also when a peer lists one.
        self.validate = None
        if rule is not None:
            self.validate = lambda data: allowed if data[:8] in tags else rule(data)

    def verdicts(
        self, source: int, bodies: Mapping[bytes, bytes], valid: Container[bytes] = ()
    ) -> Iterator[Verdict]:
        """What `validate` says of each of the bodies that node `source` lists, given by id.

        The ids in `valid` have passed before. A judge may stop early, and is then asked again.
        """
        return (id in valid or verdict_of(self.validate, body) for id, body in bodies.items())
