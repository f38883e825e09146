"""The envelopes of one delivery, on the way to their verdicts.

A node *unwraps* its share of an envelope, and *judges* the envelope by sealing it again. Both are
slow, so they are cut into steps. A step reads only what it was given, so any thread may run it.

Every rule below gives the verdict that `sealing._envelope` defines, whatever f members say:

- An envelope that opens has a good signature, and a good share for every member. So a node that
  finds otherwise knows that it is void.
- Shares that match their hashes are the ones that the client committed to. If the envelope opens
  at all, any f + 1 of them give its seed. So if their seed fails, the envelope is void.
- A seed that opens the envelope proves itself. One that does not proves nothing.
- One of any f + 1 members is correct. So the same verdict from f + 1 members is the verdict.

The last rule lets the members share the work. Each envelope has an order of the members, and the
first f + 1 take it first. That is a priority and not a duty: a node with nothing else to do takes
any envelope that lacks a verdict.

A share leaves a node only after it has checked the signature. The last of the first f + 1 need not
do that: with the others' f shares it unwraps its own privately, and judges. It tells a seed only if
sealing again gives the envelope's very signature, and otherwise only "void".

So every verdict comes. A node announces a seed that it found by judging, and any "void". If a
correct node has a seed, then a correct one has announced it, and every node can try it. If f + 1
correct nodes say "void", that is enough. Otherwise f + 1 correct nodes have no verdict, and
they come to send good shares.
"""

from collections import deque
from collections.abc import Callable, Container, Iterable, Sequence
from functools import partial
from typing import Any, Protocol

import attrs

from qofab._base.limits import KIB
from qofab.events import Deliver, FaultKind, Opened
from qofab.sealing._envelope import (
    Attempt,
    Committee,
    Envelope,
    Unwrapped,
    combine,
    decrypt,
    is_share,
    is_signed,
    open_all,
    parse,
    unwrap_all,
)
from qofab.sealing._verdicts import Unsealed

# A verdict is a seed, or one of these two.
VOID = b"void"
UNSIGNED = b"unsigned"

TIERS = 3
"""Work is for an envelope's first f + 1 members, or for the next after them, or for later ones."""

_BYTES_A_VERIFICATION = 16 * KIB


@attrs.define(eq=False)
class _PendingEnvelope:
    """One envelope. `index` counts the envelopes of its delivery."""

    index: int
    envelope: Envelope
    rank: int
    """This node's place in the envelope's order, less f. So the last of the first f + 1 has 0."""
    shares: dict[int, bytes] = attrs.Factory(dict)
    """Good ones, by member, and no more than f + 1."""
    claims: dict[int, bytes] = attrs.Factory(dict)
    """The verdict that each member has told."""
    own: Unwrapped | None = None
    """It never leaves from here, since the signature may be unchecked."""
    is_ready: bool = False
    """Whether it waits to be judged, or is being judged."""
    verdict: bytes | None = None
    opened: Opened | None = None


@attrs.define(eq=False, repr=False)
class Step:
    """Any thread may `run` it. Then the machine passes what it `found` to `then`."""

    work: Callable[..., Sequence[Any]]
    then: Callable[[Sequence[Any]], None]
    cost: float
    """In Ed25519 verifications."""
    more: deque[_PendingEnvelope]
    """The work of the same kind and tier that is left."""
    found: Sequence[Any] = ()

    def run(self, *, parallel: bool = False) -> None:
        self.found = self.work(parallel=parallel)


class Workers(Protocol):
    """Run up to `capacity` steps outside the machine, and add each to `finished` after that."""

    capacity: int
    finished: deque[Step]

    def start(self, step: Step) -> bool:
        """False if the machine had better run it itself."""


class Unsealing:
    """Without a `secret`, the node unwraps nothing and goes by what the other members say."""

    def __init__(
        self,
        committee: Committee,
        delivery: Deliver,
        positions: list[int],
        me: int,
        secret: bytes | None,
        ranks: Sequence[int],
        liars: dict[int, str],
    ) -> None:
        """`ranks` has this node's for an envelope whose order begins with each member.

        Members that are caught lying are added to `liars`. The correct ones are always enough.
        """
        self.delivery = delivery
        self.positions = positions
        self.size = max(sum(map(len, delivery.payloads)), committee.overhead * len(positions))
        """A payload that only bears the tag may be short, but it takes room here all the same."""
        self.new_shares: dict[int, bytes] = {}
        self.new_verdicts: dict[int, bytes] = {}
        """What the peers have yet to be told, by index."""
        self._told_shares: dict[int, bytes] = {}
        self.heard: set[int] = set()
        self._committee = committee
        self._me = me
        self._secret = secret
        self._liars = liars
        # Every node sees for itself that the others are void, so they are no reason to speak.
        self._cases = {
            index: _PendingEnvelope(index, envelope, ranks[(delivery.height + index) % len(ranks)])
            for index, at in enumerate(positions)
            if (envelope := parse(committee, delivery.payloads[at]))
        }
        self.undecided = len(self._cases)
        self._to_unwrap = [deque[_PendingEnvelope]() for _ in range(TIERS)]
        self._to_judge = [deque[_PendingEnvelope]() for _ in range(TIERS)]
        self._to_unwrap_privately = deque[_PendingEnvelope]()
        for case in self._cases.values():
            self._begin(case)

    def has_work(self, tier: int) -> bool:
        privately = not tier and self._to_unwrap_privately
        return bool(self._to_unwrap[tier] or self._to_judge[tier] or privately)

    @property
    def is_idle(self) -> bool:
        return not any(map(self.has_work, range(TIERS)))

    def result(self) -> Unsealed:
        """Once none is `undecided`."""
        verdicts: dict[int, Opened | None] = dict.fromkeys(self.positions)
        unsigned = set(self.positions)
        for index, case in self._cases.items():
            verdicts[self.positions[index]] = case.opened
            if case.verdict != UNSIGNED:
                unsigned.remove(self.positions[index])
        return Unsealed(self.delivery, verdicts, frozenset(unsigned))

    def known(self) -> tuple[dict[int, bytes], dict[int, bytes]]:
        """This node's shares of the envelopes that lack a verdict, and the others' verdicts."""
        verdicts = {index: case.verdict for index, case in self._cases.items() if case.verdict}
        return {i: share for i, share in self._told_shares.items() if i not in verdicts}, verdicts

    # What the members say.

    def hear_shares(self, node: int, shares: Iterable[tuple[int, bytes]]) -> None:
        self.heard.add(node)
        f = self._committee.f
        for index, share in shares:
            case = self._cases.get(index)
            if not case or case.verdict or node in case.shares or len(case.shares) > f:
                continue
            if not is_share(case.envelope, node, share):
                self._liars.setdefault(node, FaultKind.BAD_SHARE)
                return
            case.shares[node] = share
            self._queue_if_ready(case)

    def hear_verdicts(self, node: int, verdicts: Iterable[tuple[int, bytes]]) -> None:
        """Only a member's first verdict on an envelope counts."""
        self.heard.add(node)
        for index, claim in verdicts:
            if (case := self._cases.get(index)) is None or node in case.claims:
                continue
            case.claims[node] = claim
            if case.verdict:
                self._compare(case, node)
            elif not is_enough(case.claims, claim, self._committee.f):
                self._queue_if_ready(case)
            elif claim in (VOID, UNSIGNED):
                self._decide(case, claim)
            elif (payload := decrypt(case.envelope, claim)) is not None:
                self._decide(case, claim, payload)

    # This node's own work.

    def next_step(self, tier: int, budget: float) -> Step | None:
        """Work that costs about `budget`, or one envelope's."""
        committee, to_unwrap, to_judge = (
            self._committee,
            self._to_unwrap[tier],
            self._to_judge[tier],
        )
        queues = [(to_unwrap, False)] + [(self._to_unwrap_privately, True)] * (not tier)
        for queue, privately in queues:
            cases, cost = self._take(queue, tier, budget, 2 - privately, ready=False)
            if cases and self._secret:
                given = committee, [case.envelope for case in cases], self._me, self._secret
                work = partial(unwrap_all, *given, privately=privately)
                return Step(work, partial(self._unwrapped, cases, privately), cost, to_unwrap)
        each = 2 + 0.7 * len(committee.curve_keys)
        cases, cost = self._take(to_judge, tier, budget, each, ready=True)
        tries: dict[_PendingEnvelope, tuple[bytes, int | None]] = {}
        for case in cases:
            if len(case.shares) > committee.f:
                tries[case] = combine(case.shares), None
            elif told := _told_seed(case, self._liars):
                tries[case] = told
            else:
                self._begin(case)
        attempts = [
            Attempt(case.envelope, seed, [case.own] if case.own else [])
            for case, (seed, _) in tries.items()
        ]
        judge = partial(open_all, committee, attempts)
        return Step(judge, partial(self._judged, tries), cost, to_judge) if cases else None

    def _take(
        self, queue: deque[_PendingEnvelope], tier: int, budget: float, each: float, *, ready: bool
    ) -> tuple[list[_PendingEnvelope], float]:
        """Other members' envelopes are taken from the end, since they begin at the start."""
        cases, cost = [], 0.0
        while queue and cost < budget:
            case = queue.pop() if tier else queue.popleft()
            if not case.verdict and case.is_ready == ready:
                cases.append(case)
                size = len(case.envelope.head) + len(case.envelope.body)
                cost += each + size / _BYTES_A_VERIFICATION
        return cases, cost

    def _unwrapped(
        self, cases: list[_PendingEnvelope], privately: bool, found: Sequence[Unwrapped | None]
    ) -> None:
        for case, own in zip(cases, found, strict=True):
            if case.verdict:
                continue
            if own is None:
                self._decide_void(case)
                continue
            case.own = own
            if not privately:
                self.new_shares[case.index] = self._told_shares[case.index] = own.share
            if len(case.shares) <= self._committee.f:
                case.shares[self._me] = own.share
            self._queue_if_ready(case)

    def _judged(
        self, tries: dict[_PendingEnvelope, tuple[bytes, int | None]], found: Sequence[bytes | None]
    ) -> None:
        """`tries` has each seed with the member that told it, or None if it is from shares."""
        for (case, (seed, source)), payload in zip(tries.items(), found, strict=True):
            if case.verdict:
                continue
            if payload is not None:
                self.new_verdicts[case.index] = seed
                self._decide(case, seed, payload)
            elif source is None:
                self._decide_void(case)
            else:
                self._liars.setdefault(source, FaultKind.BAD_SEED)
                self._begin(case)

    def _begin(self, case: _PendingEnvelope) -> None:
        """Again if a liar's seed had made it ready, which may have kept it from being unwrapped."""
        case.is_ready = False
        if self._secret and not case.own:
            self._to_unwrap[_tier(case.rank or 1)].append(case)
        self._queue_if_ready(case)

    def _queue_if_ready(self, case: _PendingEnvelope) -> None:
        if case.is_ready:
            return
        lacking = self._committee.f + 1 - len(case.shares)
        if not lacking or (case.claims and _told_seed(case, self._liars)):
            case.is_ready = True
            self._to_judge[_tier(case.rank)].append(case)
        elif lacking == 1 and not case.rank and not case.own and self._secret:
            self._to_unwrap_privately.append(case)

    def _decide_void(self, case: _PendingEnvelope) -> None:
        """Blocks of version 1 do not depend on the signature, and their stores do not note it."""
        is_unsigned = self._committee.version > 1 and not is_signed(case.envelope)
        self._decide(case, UNSIGNED if is_unsigned else VOID)

    def _decide(self, case: _PendingEnvelope, verdict: bytes, payload: bytes | None = None) -> None:
        case.verdict = verdict
        self.undecided -= 1
        if payload is None:
            self.new_verdicts[case.index] = verdict
        else:
            case.opened = Opened(payload, case.envelope.label, verdict)
        for node in case.claims:
            self._compare(case, node)

    def _compare(self, case: _PendingEnvelope, node: int) -> None:
        if (claim := case.claims[node]) != case.verdict:
            is_void = claim in (VOID, UNSIGNED)
            self._liars.setdefault(node, FaultKind.FALSE_VOID if is_void else FaultKind.BAD_SEED)


def _tier(rank: int) -> int:
    return 0 if rank <= 0 else min(rank, TIERS - 1)


def is_enough(claims: dict[int, bytes], claim: bytes, f: int) -> bool:
    return len(claims) > f and list(claims.values()).count(claim) > f


def _told_seed(case: _PendingEnvelope, liars: Container[int]) -> tuple[bytes, int] | None:
    for node, claim in case.claims.items():
        if claim not in (VOID, UNSIGNED) and node not in liars:
            return claim, node
    return None
