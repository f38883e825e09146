"""The envelopes of one delivery, on the way to their verdicts.

A node first unwraps its own share of each envelope. Then it judges each one by what the members
have said of it. Both are slow, so they are cut into steps. A step reads only what it was given,
so it may run on any thread.

Every rule below gives the verdict that `sealing._envelope` defines, whatever f members say:

- Shares that match their hashes are the ones that the client committed to. If the envelope opens
  at all, any f + 1 of them give its seed. So if their seed fails, the envelope is void.
- A correct node says "void" only of a void envelope, and one of any f + 1 members is correct.
- A seed that opens the envelope proves itself. One that does not proves nothing.
"""

from collections import deque
from collections.abc import Mapping
from typing import Protocol, TypeAlias

import attrs

from qofab._base.limits import KIB
from qofab.events import Deliver, FaultKind, Opened
from qofab.sealing._envelope import (
    Attempt,
    Committee,
    Envelope,
    Unwrapped,
    combine,
    is_share,
    open_all,
    parse,
    unwrap_all,
)
from qofab.sealing._verdicts import Verdicts

Claims: TypeAlias = tuple[bytes | None, ...]
"""What a member says of each envelope of a delivery: a share or a seed, or None for "void"."""

_BYTES_A_VERIFICATION = 16 * KIB


@attrs.define(eq=False)
class Unwrapping:
    """A step that unwraps this node's shares. `cost` is in Ed25519 verifications."""

    committee: Committee
    envelopes: dict[int, Envelope]
    cost: float
    node: int
    secret: bytes = attrs.field(repr=False)
    found: dict[int, Unwrapped | None] = attrs.field(factory=dict, repr=False)

    def run(self) -> None:
        found = unwrap_all(self.committee, list(self.envelopes.values()), self.node, self.secret)
        self.found = dict(zip(self.envelopes, found, strict=True))


@attrs.define(eq=False)
class Judging:
    """A step that gives each of its envelopes a verdict, if the members' claims are enough."""

    committee: Committee
    envelopes: dict[int, Envelope]
    cost: float
    own: Mapping[int, Unwrapped] = attrs.field(repr=False)
    shares: dict[int, Claims]
    seeds: dict[int, Claims]
    claims_heard: int
    verdicts: dict[int, Opened | None] = attrs.Factory(dict)
    liars: dict[int, str] = attrs.Factory(dict)

    def run(self) -> None:
        claims = [*self.shares.items(), *self.seeds.items()]
        accusers = [(node, each) for node, each in claims if None in each]
        say_void = {i: {node for node, each in accusers if each[i] is None} for i in self.envelopes}
        seeds = {}
        for index, envelope in self.envelopes.items():
            if len(say_void[index]) > self.committee.f:
                self.verdicts[index] = None
            elif seed := self._seed_from_shares(index, envelope):
                seeds[index] = seed
            elif opened := self._try_seeds(index):
                self.verdicts[index] = opened
        self.verdicts |= self._open(seeds)
        for index in filter(self.verdicts.get, self.envelopes) if accusers else ():
            for node in say_void[index]:
                self._expose(node, FaultKind.FALSE_VOID)

    def _seed_from_shares(self, index: int, envelope: Envelope) -> bytes | None:
        good = {}
        for node, claims in list(self.shares.items()):
            if (share := claims[index]) is None:
                continue
            if not is_share(envelope, node, share):
                self._expose(node, FaultKind.BAD_SHARE)
                continue
            good[node] = share
            if len(good) > self.committee.f:
                return combine(good)
        return None

    def _try_seeds(self, index: int) -> Opened | None:
        for node, claims in list(self.seeds.items()):
            if seed := claims[index]:
                if opened := self._open({index: seed})[index]:
                    return opened
                self._expose(node, FaultKind.BAD_SEED)
        return None

    def _open(self, seeds: dict[int, bytes]) -> dict[int, Opened | None]:
        attempts = [
            Attempt(self.envelopes[index], seed, (self.own[index],) if index in self.own else ())
            for index, seed in seeds.items()
        ]
        payloads = open_all(self.committee, attempts)
        return {
            index: None if payload is None else Opened(payload, envelope.label, seed)
            for index, payload, (envelope, seed, _) in zip(seeds, payloads, attempts, strict=True)
        }

    def _expose(self, node: int, kind: str) -> None:
        """The correct members' claims are always enough, so a liar's other claims are dropped."""
        self.liars[node] = kind
        self.shares.pop(node, None)
        self.seeds.pop(node, None)


Step: TypeAlias = Unwrapping | Judging


class Workers(Protocol):
    """Run up to `capacity` steps outside the machine, and add each to `finished` after that."""

    capacity: int
    finished: deque[Step]

    def start(self, step: Step) -> None: ...


class Unsealing:
    """Envelopes are numbered from 0 within the delivery. `positions` gives their places in it.

    Without a `secret`, the node unwraps nothing and judges by the other members' claims alone.
    """

    def __init__(
        self,
        committee: Committee,
        delivery: Deliver,
        positions: list[int],
        me: int,
        secret: bytes | None,
    ) -> None:
        self.delivery = delivery
        self.positions = positions
        self.size = max(sum(map(len, delivery.payloads)), committee.overhead * len(positions))
        """A payload that only bears the tag may be short, but each member has a claim for it."""
        self.own_claims: Claims | None = None
        """This node's shares, once it has unwrapped them all."""
        self.heard: set[int] = set()
        self._committee = committee
        self._me = me
        self._secret = secret
        parsed = dict(enumerate(parse(committee, delivery.payloads[at]) for at in positions))
        self._envelopes = {index: each for index, each in parsed.items() if each}
        # Every node sees for itself that these are void, so they alone are no reason to speak.
        self._verdicts: dict[int, Opened | None] = {i: None for i in parsed if not parsed[i]}
        self._own: dict[int, Unwrapped] = {}
        self._to_unwrap = deque(self._envelopes if secret else ())
        self._unwrapping = len(self._to_unwrap)
        self._to_judge = deque(() if secret else self._envelopes)
        self._undecided: list[int] = []
        """Those that were judged, and need further claims."""
        self._shares: dict[int, Claims] = {}
        self._seeds: dict[int, Claims] = {}
        self._liars: set[int] = set()
        self._claims_heard = 0

    @property
    def done(self) -> bool:
        return len(self._verdicts) == len(self.positions)

    @property
    def has_work(self) -> bool:
        can_judge = self._to_judge and not self._unwrapping and self._has_enough_claims
        return bool(self._to_unwrap or can_judge)

    @property
    def lacks_claims(self) -> bool:
        return not self.done and (bool(self._undecided) or not self._has_enough_claims)

    def verdicts(self) -> Verdicts:
        return {at: self._verdicts[index] for index, at in enumerate(self.positions)}

    def hear(self, node: int, claims: Claims, *, seeds: bool) -> None:
        """A member's shares, or its seeds. Only the first of each counts."""
        held = self._seeds if seeds else self._shares
        if node not in held and node not in self._liars:
            held[node] = claims
            self.heard.add(node)
            self._claims_heard += 1
            self._to_judge += self._undecided
            self._undecided.clear()

    def next_step(self, budget: float) -> Step:
        """Work that costs about `budget`, or one envelope's. Run it, then pass it to `finish`."""
        committee = self._committee
        if self._secret and self._to_unwrap:
            envelopes, cost = self._take(self._to_unwrap, budget, 2)
            return Unwrapping(committee, envelopes, cost, self._me, self._secret)
        envelopes, cost = self._take(self._to_judge, budget, 2 + 0.7 * len(committee.curve_keys))
        shares, seeds = dict(self._shares), dict(self._seeds)
        return Judging(committee, envelopes, cost, self._own, shares, seeds, self._claims_heard)

    def finish(self, step: Step) -> dict[int, str]:
        """Take in the result of a step. Returns the members that it newly showed to be lying."""
        if isinstance(step, Unwrapping):
            self._finish_unwrapping(step)
            return {}
        self._verdicts |= step.verdicts
        undecided = [index for index in step.envelopes if index not in step.verdicts]
        is_news = step.claims_heard < self._claims_heard
        (self._to_judge if is_news else self._undecided).extend(undecided)
        liars = {node: kind for node, kind in step.liars.items() if node not in self._liars}
        for node in liars:
            self._liars.add(node)
            self._shares.pop(node, None)
            self._seeds.pop(node, None)
        return liars

    @property
    def _has_enough_claims(self) -> bool:
        return bool(self._seeds) or len(self._shares) > self._committee.f

    def _finish_unwrapping(self, step: Unwrapping) -> None:
        for index, unwrapped in step.found.items():
            if unwrapped:
                self._own[index] = unwrapped
                self._to_judge.append(index)
            else:  # An envelope that opens has a good signature, and a good share for every node.
                self._verdicts[index] = None
        self._unwrapping -= len(step.found)
        if not self._unwrapping:
            own = map(self._own.get, range(len(self.positions)))
            self.own_claims = tuple([each.share if each else None for each in own])
            self.hear(self._me, self.own_claims, seeds=False)

    def _take(
        self, queue: deque[int], budget: float, each: float
    ) -> tuple[dict[int, Envelope], float]:
        envelopes, cost = {}, 0.0
        while queue and cost < budget:
            index = queue.popleft()
            envelope = envelopes[index] = self._envelopes[index]
            cost += each + (len(envelope.head) + len(envelope.body)) / _BYTES_A_VERIFICATION
        return envelopes, cost
