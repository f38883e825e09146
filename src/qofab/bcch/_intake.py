"""Which submitted payloads a node takes: new ones that fit its share, valid and admitted."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate, filterfalse

from qofab._base.ids import ids_of
from qofab._kernel.epoch import Epoch
from qofab._kernel.judge import Judge, Verdict, verdict_of
from qofab._kernel.outbox import Outbox
from qofab._kernel.outputs import Settled
from qofab.bcch._exchange import Exchange
from qofab.bcch._pool import Pool
from qofab.bcch._register import Register
from qofab.bcch._sender import Sender
from qofab.cluster import Cluster
from qofab.events import Dropped, Reason, Refused
from qofab.sealing._envelope import (
    Committee,
    envelope_positions,
    for_other_committees,
)
from qofab.sealing._once import with_used_signers


def screen(
    cluster: Cluster, committee: Committee | None, payloads: Sequence[bytes]
) -> Iterator[Refused]:
    """The payloads that no node takes. A host need not let those wait for room."""
    limit = cluster.limits.max_payload
    if max(map(len, payloads), default=0) > limit:
        yield Refused(tuple(payload for payload in payloads if len(payload) > limit), "too large")
        payloads = [payload for payload in payloads if len(payload) <= limit]
    if committee and (foreign := for_other_committees(committee, payloads)):
        yield Refused(tuple(foreign), "invalid")


class Intake:
    def __init__(
        self,
        epoch: Epoch,
        outbox: Outbox,
        register: Register,
        pool: Pool,
        exchange: Exchange,
        sender: Sender,
        judge: Judge,
        committee: Committee | None,
    ) -> None:
        """With a `committee`, envelopes for any other are refused. Peers' lists may hold them."""
        self._committee = committee
        self._epoch = epoch
        self._outbox = outbox
        self._register = register
        self._pool = pool
        self._exchange = exchange
        self._sender = sender
        self._judge = judge

    def submit(self, payloads: Sequence[bytes]) -> None:
        for refusal in screen(self._epoch.cluster, self._committee, payloads):
            self._refuse(self._undelivered(list(refusal.payloads)), refusal.reason)
            payloads = list(filterfalse(set(refusal.payloads).__contains__, payloads))
        if self._committee:
            payloads = self._without_bad_envelopes(self._committee, payloads)
        bodies = dict(zip(ids_of(payloads), payloads, strict=True))
        self._exchange.patience.submitted(bodies)
        new = self._register.where_not(self._register.listed, bodies)
        if delivered := self._outbox.journal.heights(new):
            for id in delivered:
                del bodies[id]
            new = list(filter(bodies.__contains__, new))
        if self._judge.validate or self._judge.admit:
            taken, judged = self._judged(new, bodies)
        else:
            judged = self._fitting(new, bodies)
            taken = new[:judged]
        self._refuse([bodies.pop(id) for id in new[judged:]], "full")
        for id in list(filter(self._pool.bodies.__contains__, bodies)):
            del bodies[id]
        self._exchange.hold(bodies)
        if taken:
            self._sender.append(taken, own=True)

    def carry(self, payloads: Sequence[bytes]) -> Settled:
        """List as many of the first of an earlier epoch's payloads as fit.

        They were admitted once. An envelope for an earlier committee is listed too, so that its
        sender can get a proof that it is void.
        """
        (count, size), limit = self._sender.room(), self._epoch.cluster.limits.max_payload
        if not count or size < len(payloads[0]) <= limit:
            return Settled(0)
        ids = ids_of(payloads[:count])
        listed = set(self._register.where(self._register.listed, ids))
        bodies = dict(zip(ids, payloads, strict=False))
        delivered = self._outbox.journal.heights(list(filterfalse(listed.__contains__, bodies)))
        new = {id: body for id, body in bodies.items() if id not in listed and id not in delivered}
        small = {id: body for id, body in new.items() if len(body) <= limit}
        verdicts = self._judge.verdicts(self._epoch.me, small, self._pool.bodies)
        taken, settled = list[bytes](), 0
        dropped: dict[tuple[Reason, Verdict], list[bytes]] = defaultdict(list)
        for id in ids:
            if (body := new.pop(id, None)) is None:
                pass
            elif len(body) > limit:
                dropped["too large", False].append(id)
            elif len(body) > size or (verdict := next(verdicts, None)) is None:
                break
            elif verdict is True:
                taken.append(id)
                size -= len(body)
            else:
                dropped["invalid", verdict].append(id)
            settled += 1
        reports = [
            Dropped(tuple(lost), reason, error=verdict if isinstance(verdict, Exception) else None)
            for (reason, verdict), lost in dropped.items()
        ]
        wanted = [*taken, *filter(listed.__contains__, bodies)]
        self._exchange.hold({id: bodies[id] for id in wanted if id not in self._pool.bodies})
        if taken:
            self._sender.append(taken, own=True)
        return Settled(settled, reports)

    def _without_bad_envelopes(
        self, committee: Committee, payloads: Sequence[bytes]
    ) -> Sequence[bytes]:
        """Refuse those that this node does not take, or that could only be repeats."""
        journal = self._outbox.journal
        envelopes = [payloads[at] for at in envelope_positions(payloads, committee.version)]
        bad: dict[bytes, Reason] = dict.fromkeys(with_used_signers(journal, envelopes), "repeat")
        if self._judge.refuses_envelopes:
            bad = dict.fromkeys(envelopes, "sealed")
        for reason in dict.fromkeys(bad.values()):
            self._refuse(journal.undelivered([p for p in bad if bad[p] == reason]), reason)
        return list(filterfalse(bad.__contains__, payloads)) if bad else payloads

    def _undelivered(self, payloads: list[bytes]) -> Sequence[bytes]:
        """An earlier cluster may have delivered what this one would refuse. That is a repeat."""
        if not self._epoch.cluster.generation:
            return payloads
        return self._outbox.journal.undelivered(payloads)

    def _fitting(self, ids: list[bytes], bodies: dict[bytes, bytes]) -> int:
        """How many of the first ids fit the share. None overtakes one that does not."""
        count, size = self._sender.room()
        if sum(map(len, bodies.values())) <= size:
            return min(count, len(ids))
        return bisect_right(list(accumulate(len(bodies[id]) for id in ids[:count])), size)

    def _judged(self, ids: list[bytes], bodies: dict[bytes, bytes]) -> tuple[list[bytes], int]:
        """The ids to take, and how many of the first were judged. Drops the refused bodies.

        Only a payload that fits is judged, so one that must be submitted again is judged once.
        """
        (count, size), judge, taken = self._sender.room(), self._judge, list[bytes]()
        verdicts = judge.verdicts(self._epoch.me, {id: bodies[id] for id in ids}, self._pool.bodies)
        refused: list[tuple[Reason, Verdict, bytes]] = []
        for id in ids:
            fits = len(taken) < count and len(bodies[id]) <= size
            if not fits or (verdict := next(verdicts, None)) is None:
                break
            if verdict is not True:
                refused.append(("invalid", verdict, bodies.pop(id)))
            elif (verdict := verdict_of(judge.admit, bodies[id])) is not True:
                refused.append(("not admitted", verdict, bodies.pop(id)))
            else:
                taken.append(id)
                size -= len(bodies[id])
        for reason in dict.fromkeys(reason for reason, _, _ in refused):
            self._refuse([p for why, said, p in refused if why == reason and said is False], reason)
        for reason, verdict, payload in refused:
            if verdict is not False:
                self._refuse([payload], reason, verdict)
        return taken, len(taken) + len(refused)

    def _refuse(self, payloads: Sequence[bytes], reason: Reason, verdict: Verdict = False) -> None:
        if payloads:
            error = verdict if isinstance(verdict, Exception) else None
            self._outbox.emit(Refused(tuple(payloads), reason, error=error))
