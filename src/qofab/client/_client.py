"""The client's public face."""

import math
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, closing
from ssl import SSLContext
from typing import TypeAlias

import anyio

from qofab._base.limits import QUERY_BYTES
from qofab._host.application import Application
from qofab._host.executor import Executor, check_application
from qofab._kernel.misuse import check_payloads
from qofab._proofs.receipt import Receipt
from qofab._proofs.result import Result
from qofab._system.errors import ungrouped
from qofab._system.log import RateLimitedLog
from qofab.client._calls import Call, Failure, OnDemand, Proof
from qofab.client._follower import BlockReader
from qofab.client._full_node import FullNode
from qofab.client._gateways import Gateways
from qofab.client._results import Answer, ResultTracker
from qofab.client._sealer import SECRET_SIZE, Attestations, stored_secret
from qofab.client._tracker import ReceiptTracker
from qofab.cluster import Cluster
from qofab.errors import PrunedError, RefusedError, UsageError
from qofab.events import Block, Outcome
from qofab.sealing._envelope import MAX_LABEL, committee_of, is_envelope
from qofab.sealing._seal import seal as seal_payload
from qofab.storage import check_height

Label: TypeAlias = bytes | Callable[[bytes], bytes]

_CONNECTING_SECONDS = 1.0
"""How long `open_client` waits for the gateways, so that the first payload reaches all at once."""

_RECEIPT_HINT_SECONDS = 10.0
_SPENT_SECONDS = 2.0
"""How long to ask whether another committee opened a payload whose envelope is spent."""
_SEALS_A_TURN = 32

_EXPLANATIONS = {
    "too large": "too large: the limit is {limit} bytes, any envelope included, and "
    f"{MAX_LABEL} for a label",
    "invalid": "invalid: the nodes' validate does not accept it, or it is an envelope for members "
    "who are not the present ones",
    "not admitted": "not admitted by the nodes",
    "sealed": "sealed, and this chain takes no envelopes. To send it in the open, pass seal=False, "
    "or --plain to `qofab submit`",
    "repeat": "a repeat: another envelope with its signer is in the blocks",
    "void": "void: its envelope was ordered, but did not open. If this client sealed it, submit "
    "it with another label, which cannot charge it twice",
}

_log = RateLimitedLog("qofab.client")


class _SubmitStates:
    """What has become of each payload so far. One that was sealed again took part in two calls."""

    def __init__(self, payloads: Sequence[bytes]) -> None:
        check_payloads(payloads)
        self.payloads = tuple(payloads)
        self.ids = [b""] * len(payloads)
        self.proofs: dict[bytes, Proof] = {}
        self.failures: dict[int, Failure] = {}

    def add(self, positions: Sequence[int], call: Call) -> None:
        if len(positions) == len(self.ids):
            self.ids, self.proofs = call.ids, call.proofs
        else:
            self.proofs |= call.proofs
            for at, id in zip(positions, call.ids, strict=True):
                self.ids[at] = id
        if failed := call.refused | call.failed:
            self.failures |= {
                at: failed[self.ids[at]] for at in positions if self.ids[at] in failed
            }

    def receipt(self, at: int) -> Receipt:
        proof = self.proofs[id := self.ids[at]]
        return proof if isinstance(proof, Receipt) else proof.receipt(proof.positions[id])


class Client:
    """From `open_client`. Any number of tasks may use it at once, and their order is kept.

    No call has a time limit of its own: it waits, and reconnects, until it is cancelled.
    """

    def __init__(self, gateways: Gateways, tracker: ReceiptTracker, secret: bytes | None) -> None:
        self._gateways = gateways
        self._tracker = tracker
        self._results = ResultTracker(gateways)
        self._secret = secret
        self._attestations = Attestations(gateways)
        self._in_order = anyio.Lock(fast_acquire=True)

    @property
    def cluster(self) -> Cluster:
        """The newest cluster that this client has verified."""
        return self._gateways.cluster

    async def newest_cluster(self) -> Cluster:
        """`cluster`, once n - f of its members have signed that it is in force. Seal for this one.

        Raises `QofabError` if the gateways answer, but cannot bring those signatures.
        """
        await anyio.lowlevel.checkpoint()
        await self._attestations.wait()
        return self.cluster

    async def submit(self, payload: bytes, *, seal: bool = True, label: Label = b"") -> Receipt:
        """Seal a payload, send it to all nodes, and return its verified receipt.

        No node can read it until its place is final; `label` is as for `qofab.seal`. An envelope
        is sent as it is. Raises `RefusedError` if the cluster refuses it. After a cancelled call
        it may still be delivered. Submitting it again is harmless, and gives its first receipt.
        """
        return (await self.submit_many([payload], seal=seal, label=label))[0]

    async def submit_many(
        self, payloads: Sequence[bytes], *, seal: bool = True, label: Label = b""
    ) -> Sequence[Receipt]:
        """`submit` for many payloads, in order, at a fraction of the cost for each.

        If some are refused, `RefusedError` names them once the others are delivered.
        """
        await self._submit(outcomes := _SubmitStates(payloads), seal, label)
        return self._receipts(outcomes)

    async def submit_each(
        self,
        payloads: Sequence[bytes],
        *,
        seal: bool = True,
        label: Label = b"",
        timeout: float = math.inf,
    ) -> list[Receipt | RefusedError | PrunedError | TimeoutError]:
        """`submit_many`, with an outcome for each payload: its receipt, or why there is none."""
        outcomes = _SubmitStates(payloads)
        with anyio.move_on_after(timeout):
            await self._submit(outcomes, seal, label)
        return [
            outcomes.receipt(at)
            if id in outcomes.proofs
            else self._error(outcomes, {at: outcomes.failures[at]})
            if at in outcomes.failures
            else TimeoutError(f"no receipt in {timeout:g} s, but it may still be delivered")
            for at, id in enumerate(outcomes.ids)
        ]

    async def receipt(self, payload: bytes, *, seal: bool = True, label: Label = b"") -> Receipt:
        """Wait for the receipt that `submit` would give with these arguments, and send nothing.

        It asks by the envelope. With `seal=False` it asks by the payload's hash, which finds the
        payload whoever sent it, but lets a gateway test guesses at it.
        """
        _check_sealing(seal, label)
        outcomes = _SubmitStates([payload])
        if seal and not is_envelope(payload):
            await self._gateways.hear_out()
            positions, call = await self._call(outcomes, [0], seal, label, {})
        else:  # No size is too large to ask for: it may have come before the limit fell.
            call = Call(self._gateways.clusters, len(self._gateways.all), [payload], {})
            positions = [0]
        for id in call.ids:
            call.ask_by_signer_too(id)
        with anyio.move_on_after(_RECEIPT_HINT_SECONDS if seal else math.inf):
            await self._tracker.settle(call)
        if not call.settled:
            _log.warning("no receipt yet. Pass seal=False if this wallet did not seal the payload")
            await self._tracker.settle(call)
        outcomes.add(positions, call)
        return self._receipts(outcomes)[0]

    def blocks(self, start: int = 1) -> AsyncIterator[Block]:
        """The blocks from height `start`, each one verified, until the client closes."""
        check_height(start)
        return BlockReader(self._gateways, start)

    async def execute(self, payload: bytes, *, seal: bool = True, label: Label = b"") -> Result:
        """`submit`, and then wait for the proof of what the application has made of the payload.

        Raises `ApplicationError` if the nodes run none. The payload is delivered all the same.
        """
        return (await self.execute_many([payload], seal=seal, label=label))[0]

    async def execute_many(
        self, payloads: Sequence[bytes], *, seal: bool = True, label: Label = b""
    ) -> Sequence[Result]:
        """`execute` for many payloads, in order, at a fraction of the cost for each."""
        await self._submit(outcomes := _SubmitStates(payloads), seal, label)
        proofs = outcomes.proofs.values()
        distinct = dict(zip(map(id, proofs), proofs, strict=True)).values()
        return await self._results.results(self._receipts(outcomes), distinct)

    async def results(self, receipts: Sequence[Receipt]) -> Sequence[Result]:
        """The proven results that go with receipts which this client has given."""
        headers = {each.signed.statement: each.signed for each in receipts}
        if not all(each.verify(self._gateways.clusters.given) for each in headers.values()):
            raise UsageError("a receipt does not verify with this client's cluster")
        return await self._results.results(receipts, receipts)

    async def query(self, request: bytes, *, after: int = 0) -> Answer:
        """What f + 1 members' applications answer. The gateways can read `request`.

        The state is no older than the height `after`, nor than that of this client's last result
        or answer. Raises `RefusedError` if the application's `query` raises.
        """
        if type(request) is not bytes or len(request) > QUERY_BYTES:
            raise UsageError(f"a request must be bytes, and at most {QUERY_BYTES} of them")
        if after != 0:
            check_height(after, "after")
        return await self._results.query(request, after)

    async def follow(
        self,
        app: Application,
        *,
        until: int | None = None,
        on_outcome: Callable[[Block, Outcome], object] | None = None,
    ) -> None:
        """Be a full node: run `app` on the verified blocks, until it has the height `until`.

        If its next block is pruned, it takes a verified snapshot, which may lie beyond `until`.
        Each outcome is checked against the members' before `on_outcome`, which may read the state
        and may be async, and before `commit`. Raises `ApplicationError` if one differs, or if the
        application raises.
        """
        check_application(app)
        if until is not None:
            check_height(until, "until")
        with closing(FullNode(self._gateways, on_outcome)) as backend:
            await Executor(app, backend, saves=False).run(until=until or math.inf)

    def problems(self) -> dict[str, str]:
        """For each gateway that is not connected now, the reason."""
        down = [each for each in self._gateways.all if not each.connected]
        return {each.gateway: each.problem or "no answer yet" for each in down}

    async def _submit(self, outcomes: _SubmitStates, seal: bool, label: Label) -> None:
        _check_sealing(seal, label)
        self._gateways.check()
        if len(self._gateways.all) < self.cluster.n:
            _log.warning(
                "sending to %d of the %d nodes only: the order is fair to payloads that reach all",
                *(len(self._gateways.all), self.cluster.n),
            )
        payloads = outcomes.payloads
        attempts: dict[int, int] = {}
        seal = seal and not all(map(is_envelope, payloads))
        positions: Sequence[int] = range(len(payloads))
        if not positions:
            await anyio.lowlevel.checkpoint()
        while positions:
            async with self._in_order:  # Sealing lets other tasks run, which must not overtake.
                if seal or max(map(len, payloads)) > self.cluster.limits.max_payload:
                    await self._attestations.wait()
                sealed_for = self.cluster
                positions, call = await self._call(outcomes, positions, seal, label, attempts)
            for connection in self._gateways.all if positions else ():
                connection.backlog.add(call)
                connection.wake()
            try:
                await self._tracker.settle(call)
            finally:
                outcomes.add(positions, call)
                for connection in self._gateways.all:
                    connection.backlog.remove(call)
            if not seal:
                return
            positions = await self._to_seal_again(outcomes, sealed_for, label, attempts)

    async def _to_seal_again(
        self, outcomes: _SubmitStates, sealed_for: Cluster, label: Label, attempts: dict[int, int]
    ) -> list[int]:
        """The payloads whose envelopes have missed their committee. Nobody has opened those."""
        missed = {
            at: why
            for at, why in outcomes.failures.items()
            if why in ("invalid", "void") and not is_envelope(outcomes.payloads[at])
        }
        if not missed:
            return []
        for at in missed:
            del outcomes.failures[at]
        if self.cluster is sealed_for:  # A refusal may come before the news of its cause.
            self._attestations.expire()
        await self._attestations.wait()
        if committee_of(self.cluster) != committee_of(sealed_for):
            return sorted(missed)
        # An envelope that was void while its committee was away is spent. Coming back takes two
        # changes, so this cannot go on for ever.
        most = self.cluster.generation // 2
        spent = [at for at in sorted(missed) if missed[at] == "void" and attempts.get(at, 0) < most]
        if label and spent:  # Another attempt has another signer, so it could be charged too.
            positions, call = await self._call(outcomes, spent, True, label, attempts)
            call.ask_by_signer_only()
            with anyio.move_on_after(_SPENT_SECONDS):
                await self._tracker.settle(call)
            outcomes.add(positions, call)
            missed = {at: missed[at] for at in missed if outcomes.ids[at] not in outcomes.proofs}
            spent = []
        attempts |= {at: attempts.get(at, 0) + 1 for at in spent}
        outcomes.failures = {at: missed[at] for at in missed.keys() - spent} | outcomes.failures
        return spent

    async def _call(
        self,
        outcomes: _SubmitStates,
        positions: Sequence[int],
        seal: bool,
        label: Label,
        attempts: Mapping[int, int],
    ) -> tuple[Sequence[int], Call]:
        """The call for the payloads at `positions`, and the positions of those that fit."""
        clusters, n = self._gateways.clusters, len(self._gateways.all)
        limit = math.inf if self.cluster.generation else self.cluster.limits.max_payload
        if not seal and max(map(len, outcomes.payloads)) <= limit:
            return positions, Call(clusters, n, outcomes.payloads, {})
        cluster = clusters.to_seal_for
        sent: dict[int, bytes] = {}
        contents: dict[bytes, bytes] = {}
        for count, at in enumerate(positions, 1):
            payload = outcomes.payloads[at]
            if seal and not is_envelope(payload):
                self._secret = self._secret or stored_secret()
                try:
                    sent[at] = seal_payload(
                        cluster, payload, label, secret=self._secret, attempt=attempts.get(at, 0)
                    )
                    contents[sent[at]] = payload
                except RefusedError:
                    outcomes.failures[at] = "too large"
            elif len(payload) <= limit:
                sent[at] = payload
            else:
                outcomes.failures[at] = "too large"
            if count % _SEALS_A_TURN == 0:
                await anyio.lowlevel.checkpoint()
        return list(sent), Call(clusters, n, list(sent.values()), contents)

    def _receipts(self, outcomes: _SubmitStates) -> Sequence[Receipt]:
        if outcomes.failures:
            raise self._error(outcomes, outcomes.failures)
        return OnDemand(range(len(outcomes.ids)), outcomes.receipt, "receipts")

    def _error(
        self, outcomes: _SubmitStates, failures: Mapping[int, Failure]
    ) -> RefusedError | PrunedError:
        reasons = {at: why for at, why in sorted(failures.items()) if isinstance(why, str)}
        if not reasons:
            return next(why for why in failures.values() if isinstance(why, PrunedError))
        causes = "; another is ".join(dict.fromkeys(_EXPLANATIONS[why] for why in reasons.values()))
        return RefusedError(
            "a payload is " + causes.format(limit=self.cluster.limits.max_payload),
            tuple(outcomes.payloads[at] for at in reasons),
            tuple(reasons.values()),
        )


def _check_sealing(seal: bool, label: Label) -> None:
    if type(seal) is not bool or (label and not seal):
        raise UsageError("seal must be True or False, and only a sealed payload has a label")


@asynccontextmanager
async def open_client(
    cluster: Cluster,
    gateways: Sequence[str],
    *,
    tls: SSLContext | None = None,
    secret: bytes | None = None,
) -> AsyncIterator[Client]:
    """Connect to the nodes' gateways for the length of the block, under trio or asyncio.

    Each gateway is "host:port" or a URL. With `tls`, all are reached by TLS, with that trust.
    Envelopes derive from `secret`, 32 random bytes, so that a retry is the same envelope. By
    default it is kept in the file qofab/client.secret, under $XDG_STATE_HOME or ~/.local/state.
    """
    if secret is not None and (type(secret) is not bytes or len(secret) != SECRET_SIZE):
        raise UsageError(f"secret must be {SECRET_SIZE} random bytes")
    connected = Gateways(cluster, gateways, tls)
    tracker = ReceiptTracker(connected)
    with closing(connected), ungrouped():
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(_run, connected, tracker, running := anyio.CancelScope())
            with anyio.move_on_after(_CONNECTING_SECONDS):
                while not all(each.told_changes or each.problem for each in connected.all):
                    await connected.changed.wait()
            yield Client(connected, tracker, secret)
            running.cancel()  # The group's own scope could swallow asyncio's cancellation too.


async def _run(gateways: Gateways, tracker: ReceiptTracker, scope: anyio.CancelScope) -> None:
    with scope:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(tracker.run)
            for connection in gateways.all:
                tasks.start_soon(connection.run)
