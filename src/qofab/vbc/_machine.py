"""Consensus as a machine of its own."""

import attrs

from qofab._base.codec import MalformedError, decode, encode
from qofab._base.limits import value_limit
from qofab._base.settings import Settings
from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.outputs import Agreed
from qofab._kernel.router import Part
from qofab._kernel.shell import Shell
from qofab._kernel.signing import VERSION
from qofab._peers.positions import Positions
from qofab.cluster import Cluster, NodeKey
from qofab.errors import UsageError
from qofab.events import Effect, Propose, Received, Refused, Start, TimerFired
from qofab.storage import Store
from qofab.vbc._decision import Decision, Predicate, decision_key
from qofab.vbc._log import Log


@attrs.frozen
class Decided:
    """`value` is the decision of `round`. `verify_decision` checks the certificate."""

    round: int
    value: bytes
    certificate: bytes


class _Announcer(Part):
    """Stands where a replica has a ledger, and announces each new decision."""

    inputs = (Agreed,)
    _announced: int | None = None

    def take(self, input: Agreed) -> None:
        if self._announced is not None:
            for round in range(self._announced + 1, input.round + 1):
                self._outbox.emit(_decided(self._outbox.journal, round))
        self._announced = input.round


class Vbc:
    """Decides one value a round, for rounds 1, 2, 3, by the protocol that the cluster names.

    `valid(round, value)` must be deterministic and the same on every node. A round ends once all
    correct nodes have proposed; after a restart, propose again. Without a `store`, nothing
    survives the object, and `Persist` may be ignored.
    """

    def __init__(
        self,
        cluster: Cluster,
        key: NodeKey,
        store: Store | None = None,
        valid: Predicate | None = None,
        *,
        settings: Settings | None = None,
    ) -> None:
        epoch = Epoch.of(cluster, key, settings)
        if cluster.consensus == "host":
            raise UsageError('with consensus "host", the host brings the consensus: use a Replica')
        self._cluster, self._journal = cluster, Journal.optional(store)
        self._valid = valid or (lambda round, value: True)
        shell = self._shell = Shell("Vbc", epoch, self._journal, (Propose,))
        outbox = self._outbox = shell.outbox
        self._log = Log(epoch, outbox, self._reporting_errors)
        shell.run([self._log, _Announcer(epoch, outbox)], [Positions(shell.peers)])

    @property
    def round(self) -> int:
        """The first round that is not decided."""
        return self._log.round

    def handle(
        self, event: Start | Propose | Received | TimerFired, *, now: float | None = None
    ) -> list[Effect | Decided]:
        if isinstance(event, Propose):
            self._check(event)
        return self._shell.handle([event], now)

    def decided(self, round: int) -> Decided:
        """The decision of an earlier round."""
        if type(round) is not int or not 1 <= round < self.round:
            raise UsageError(f"round {round!r} is not decided; the open one is {self.round}")
        return _decided(self._journal, round)

    def _check(self, event: Propose) -> None:
        if type(event.round) is not int or not 1 <= event.round <= self.round:
            raise UsageError(f"cannot propose for round {event.round!r} in round {self.round}")
        limit = value_limit(self._cluster.n)
        if type(event.value) is not bytes or len(event.value) > limit:
            raise UsageError(f"a value must be bytes, at most {limit} of them")
        invalid = UsageError(f"the value proposed for round {event.round} is not valid")
        try:
            is_valid = bool(self._valid(event.round, event.value))
        except Exception as error:
            raise invalid from error
        if not is_valid:
            raise invalid

    def _reporting_errors(self, round: int, value: bytes) -> bool:
        """`Log` takes an exception for no answer yet, so only the host can make it known."""
        try:
            return bool(self._valid(round, value))
        except Exception as error:
            self._outbox.emit(Refused((value,), "invalid", error=error))
            raise


def _decided(journal: Journal, round: int) -> Decided:
    decision = journal.require(decision_key(round), Decision)
    return Decided(round, decision.value, bytes([VERSION]) + encode(decision))


def verify_decision(cluster: Cluster, decided: Decided) -> bool:
    """Whether the certificate proves that `cluster` decided this value for this round."""
    try:
        decision = decode(Decision, decided.certificate[1:])
    except MalformedError:
        return False
    return (
        decided.certificate[0] == VERSION
        and (decision.round, decision.value) == (decided.round, decided.value)
        and decision.is_certified(cluster)
    )
