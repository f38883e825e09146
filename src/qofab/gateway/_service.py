"""What HTTP and the stream both ask of the node, and what it costs the client who asks."""

import math
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import suppress
from typing import TypeVar

import anyio
import attrs

from qofab._base.ids import ids_of
from qofab._base.limits import KIB, MAX_ITEMS, MIB, RECENT_DELIVERIES
from qofab._base.settings import GatewayLimits
from qofab._ledger.prover import keep_latest
from qofab._proofs.proven import ProvenBlock
from qofab._proofs.receipt import BlockReceipts, Receipt
from qofab._proofs.result import BlockResults, Result
from qofab._system.log import RateLimitedLog
from qofab.errors import ApplicationError, PrunedError, QofabError, RefusedError, UsageError
from qofab.gateway._http import Refusal, Request
from qofab.gateway._monitor import Metrics
from qofab.gateway._quotas import Account, Accounts, Budget, Claim
from qofab.node import Node
from qofab.sealing._envelope import envelope_positions

# Work is charged in bytes, at about what a core takes for one byte of a large payload.
_PAYLOAD_COST = 512
"""For each payload that is submitted, and for each in an old block that is read and hashed."""

_REFUSED_COST = 16 * KIB
"""A refused payload has had `validate` and `admit` run on it, and a full node never slows those."""

_ENVELOPE_COST, _SLOT_COST = 12 * KIB, 2560
"""For opening an envelope: two verifications, and 0.4 of one for each member."""

_UNOPENED_SECONDS = 0.25
"""Envelopes wait at the door while those in the node cost this many seconds of the byte rate.

Blocks come in order, so every payload waits until all envelopes before it are opened.
"""

_ENVELOPES_A_TURN = 128

_QUEUED_PAYLOADS = 2 * MAX_ITEMS
"""One client's payloads in the node's queue. That is in order, so all clients take turns."""

_OLD_BLOCKS, _CLIENT_OLD_BLOCKS = 8, 2
"""Old blocks that are read and proven at once."""

_CLIENT_QUERIES = 4
"""One client's queries in the application's queue. That is in order, so all clients take turns."""

_FIRST_TURN_SECONDS = 1.0
_MOMENT = 0.02
_CHANGE_POLL_SECONDS = 0.1

_T = TypeVar("_T")

_log = RateLimitedLog("qofab.gateway")


@attrs.define
class _Lookup:
    ids: set[bytes] = attrs.Factory(set)
    heights: dict[bytes, int] | None = None


@attrs.define(eq=False)
class _EnvelopeClaim:
    """Envelopes that have gone to the node. They expire, since a change may drop them."""

    claim: Claim
    ids: list[bytes]
    expiry: float


class Service:
    def __init__(
        self, node: Node, limits: GatewayLimits | None, proxies: Iterable[str] = ()
    ) -> None:
        if not hasattr(node, "proven_block"):
            raise UsageError(f"a gateway needs the node that open_node gives, not {node!r}")
        if not isinstance(limits, GatewayLimits | None):
            raise UsageError(f"limits must be a GatewayLimits, not {type(limits).__name__}")
        self.node = node
        self.limits = limits or GatewayLimits()
        self.accounts = Accounts(self.limits, proxies)
        self.metrics = Metrics(node.statistics, node.health, self.accounts)
        self._queued = Budget(_QUEUED_PAYLOADS, math.inf)
        self._old_blocks = Budget(_CLIENT_OLD_BLOCKS, _OLD_BLOCKS)
        self._queries = Budget(_CLIENT_QUERIES, math.inf)
        self._opening = Budget(math.inf, _UNOPENED_SECONDS * self.limits.byte_rate)
        self._unopened: set[_EnvelopeClaim] = set()
        self._next_sweep = -math.inf
        self._height, self._height_until = 0, -math.inf
        self._lookup = _Lookup()
        self._looked_up: anyio.Event | None = None
        self._encoded: tuple[object, bytes] = None, b""
        self._results_read: dict[int, None] = {}
        """The node reads all the results of an old block to give any, and keeps a few blocks'."""
        self._watching = anyio.Lock()

    @property
    def body_limit(self) -> int:
        """The largest body or message. It holds the largest payload in base64, or a full batch."""
        return max(self.node.cluster.limits.max_payload, MIB) * 4 // 3 + 64 * KIB

    def account_of(self, request: Request) -> Account:
        return self.accounts.of(request.peer, request.headers.get("x-forwarded-for", ""))

    def refuse(self, error: Refusal | QofabError) -> Refusal:
        """Count a refusal. The node's own words may name its files, so they go to the log alone."""
        if isinstance(error, PrunedError):
            refusal = Refusal("pruned", str(error))
            refusal.fields["floor"] = error.floor
        elif isinstance(error, ApplicationError):
            refusal = Refusal("no application", "this node runs no application, or it has stopped")
        elif isinstance(error, QofabError):
            _log.warning("the gateway cannot serve: %s", error)
            refusal = Refusal("busy", "the node has stopped, or cannot read its store")
        elif (refusal := error).for_load:
            _log.info("the gateway refused a client: %s", refusal, about=refusal.cause)
        self.metrics.refusals[refusal.cause] += 1
        return refusal

    def height(self) -> int:
        return self.node.statistics().height

    def lagging_height(self) -> int:
        """The height of a moment ago. A node's statistics cost too much to make for each block."""
        if (now := time.monotonic()) > self._height_until:
            self._height, self._height_until = self.height(), now + _MOMENT
        return self._height

    def check_standing(self) -> None:
        """A node outside the rounds can prove nothing, and may not know of the latest change."""
        if (standing := self.node.statistics().standing) not in ("member", "ending"):
            raise Refusal("busy", f"this node is {standing}, and takes no part in the cluster now")

    def check_generation(self, known: int) -> int:
        """A client cannot verify what a cluster before its own has signed."""
        self.check_standing()
        if known > (ours := self.node.cluster.generation):
            raise Refusal("busy", f"this node's cluster is of generation {ours}, not yet {known}")
        return known

    async def was_in_force(self, account: Account, generation: int, identity: str) -> bool:
        """For a generation that this node has reached, and an identity in hexadecimal."""
        cluster = self.node.cluster
        if generation in (0, cluster.generation):
            return identity == (cluster.identity if generation else cluster.chain).hex()
        await account.pay()
        closings = await self.node.changes(generation - 1)
        account.spend(requests=len(closings))
        return identity in (each.successor.identity.hex() for each in closings if each.successor)

    async def changes(self, account: Account, known: int) -> list[bytes]:
        if known >= self.node.cluster.generation:
            return []
        await account.pay()
        closings = list(map(bytes, await self.node.changes(known)))
        account.spend(requests=len(closings), size=sum(map(len, closings)))
        return closings

    async def wait_for_change(self, known: int) -> None:
        """However many streams wait, one of them looks."""
        if known >= self.node.cluster.generation:
            async with self._watching:
                while known >= self.node.cluster.generation:
                    await anyio.sleep(_CHANGE_POLL_SECONDS)

    async def submit(self, account: Account, payloads: Sequence[bytes]) -> dict[int, str]:
        """Returns the reasons for refusals, by position, once the others are stored."""
        account.spend(size=_PAYLOAD_COST * len(payloads))
        if not (sealed := envelope_positions(payloads, self.node.cluster.block_version)):
            return await self._store(account, payloads)
        refusals, start = {}, 0
        for first in range(0, len(sealed), _ENVELOPES_A_TURN):
            turn = sealed[first : first + _ENVELOPES_A_TURN]
            end = len(payloads) if turn[-1] == sealed[-1] else turn[-1] + 1
            unopened = await self._let_in(account, [payloads[at] for at in turn])
            for at, reason in (await self._store(account, payloads[start:end])).items():
                refusals[start + at] = reason
            if refusals:
                unopened.ids = ids_of([payloads[at] for at in turn if at not in refusals])
            start = end
        return refusals

    async def _store(self, account: Account, payloads: Sequence[bytes]) -> dict[int, str]:
        refusals: dict[int, str] = {}
        try:
            with Claim(self._queued, account) as queued:
                await queued.resize(len(payloads) + sum(map(len, payloads)) // _PAYLOAD_COST)
                await self.node.submit(*payloads)
        except RefusedError as error:
            if "left" in error.reasons:
                raise Refusal("busy", "this node has left the cluster") from None
            account.spend(size=_REFUSED_COST * len(error.payloads))
            reasons = dict(zip(error.payloads, error.reasons, strict=True))
            refusals = {at: reasons[each] for at, each in enumerate(payloads) if each in reasons}
            self.metrics.payloads.update(refusals.values())
        self.metrics.payloads["taken"] += len(payloads) - len(refusals)
        return refusals

    async def _let_in(self, account: Account, envelopes: list[bytes]) -> _EnvelopeClaim:
        """Charge for the work of opening, and wait for this client's turn."""
        cost = len(envelopes) * (_ENVELOPE_COST + _SLOT_COST * self.node.cluster.n)
        await account.pay(size=cost)
        claim = Claim(self._opening, account)
        try:
            await claim.resize(cost, poll=self._forget_the_opened)
        except BaseException:
            claim.release()
            raise
        unopened = _EnvelopeClaim(claim, ids_of(envelopes), time.monotonic() + self.limits.timeout)
        self._unopened.add(unopened)
        return unopened

    async def _forget_the_opened(self) -> None:
        """Those who wait for room do this, as a mounted gateway has no task of its own."""
        if (began := time.monotonic()) < self._next_sweep:
            return
        self._next_sweep, entries = math.inf, list(self._unopened)
        try:
            heights = await self.node.heights([id for each in entries for id in each.ids])
        finally:
            self._next_sweep = time.monotonic() + _MOMENT
        opened = self.node.statistics().opened_height
        for each in entries:
            if each.expiry < began or all(heights.get(id, math.inf) <= opened for id in each.ids):
                self._unopened.remove(each)
                each.claim.release()

    async def height_of(self, id: bytes) -> int | None:
        """Each read of the store waits for a write, so all who ask meanwhile share the next."""
        lookup = self._lookup
        lookup.ids.add(id)
        while lookup.heights is None:
            if self._looked_up:
                await self._looked_up.wait()
                continue
            done = self._looked_up = anyio.Event()
            if lookup is self._lookup:
                self._lookup = _Lookup()
            try:
                lookup.heights = await self.node.heights(list(lookup.ids), opened=True)
            finally:
                self._looked_up = None
                done.set()
        return lookup.heights.get(id)

    async def wait_for(self, height: int) -> None:
        """Unlike readers of blocks, those who wait for a proof are not woken by each block."""
        if height > self.lagging_height():
            await self.node.block_receipts(height)

    async def receipt(self, account: Account, known: int, id: bytes) -> Receipt:
        if (height := await self.height_of(id)) is None:
            receipt = await self.node.receipt_by_id(id)
        else:
            receipt = await self.in_turn(account, height, lambda _: self.node.receipt_by_id(id))
            self._charge_if_old(account, receipt)
        if known:
            receipt = attrs.evolve(receipt, signed=receipt.signed.since(known))
        if changes := receipt.signed.changes:
            account.spend(size=sum(len(bytes(each)) for each in changes))
        return receipt

    async def block_results(self, account: Account, known: int, height: int) -> BlockResults:
        with suppress(ApplicationError):  # One that has raised still proves its earlier results.
            await self.node.wait_executed(height)
        block = await self.in_turn(account, height, self.node.block_results)
        self._charge_if_old(account, block)
        if self._is_old(height) and height not in self._results_read:
            keep_latest(self._results_read, height, None, RECENT_DELIVERIES)
            account.spend(size=sum(map(len, block.results or ())))
        if block.signed.changes:
            block = block.since(known)
            account.spend(size=sum(len(bytes(each)) for each in block.signed.changes))
        return block

    async def result(self, account: Account, known: int, receipt: Receipt) -> Result:
        result = (await self.block_results(account, known, receipt.height)).result(receipt)
        account.spend(size=len(result.data))
        return result

    async def answer(self, account: Account, challenge: bytes, after: int, request: bytes) -> bytes:
        await self.node.wait_executed(after)
        await account.pay(requests=1)  # For the signature.
        with Claim(self._queries, account) as turn:
            await turn.resize(1)
            answer = await self.node.answer(request, challenge, after=after)
        account.spend(size=len(answer))
        return answer

    async def in_turn(
        self, account: Account, height: int, prove: Callable[[int], Awaitable[_T]]
    ) -> _T:
        """Old blocks are slow to prove and take memory, so clients take turns at them.

        One that gets no signatures gives up its turn, and has twice as long at the next.
        """
        await account.pay()
        if not self._is_old(height):
            return await prove(height)
        seconds = _FIRST_TURN_SECONDS
        while True:
            with Claim(self._old_blocks, account) as turn:
                await turn.resize(1)
                with anyio.move_on_after(seconds):
                    return await prove(height)
            seconds = min(2 * seconds, max(self.limits.timeout, seconds))

    def encode(self, account: Account, known: int, proof: BlockReceipts | ProvenBlock) -> bytes:
        """Live followers all want the same block at once, so the last one's bytes are kept."""
        if (key := (type(proof), proof.signed, known)) != self._encoded[0]:
            since = attrs.evolve(proof, signed=proof.signed.since(known)) if known else proof
            self._encoded = key, bytes(since)
        data = self._encoded[1]
        account.spend(size=len(data))
        self._charge_if_old(account, proof)
        return data

    def _charge_if_old(
        self, account: Account, proof: Receipt | BlockReceipts | ProvenBlock | BlockResults
    ) -> None:
        if self._is_old(proof.height):
            account.spend(size=proof.signed.header.count * _PAYLOAD_COST)

    def _is_old(self, height: int) -> bool:
        return height + RECENT_DELIVERIES <= self.lagging_height()
