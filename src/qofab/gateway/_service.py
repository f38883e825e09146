"""What HTTP and the stream both ask of the node, and what it costs the client who asks."""

from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, nullcontext
from typing import Protocol, TypeVar

import anyio
import attrs

from qofab._base.gateway_limits import GatewayLimits, body_limit
from qofab._base.limits import KIB, RECENT_DELIVERIES
from qofab._kernel.statistics import Statistics
from qofab._proofs.closing import Closing
from qofab._proofs.header import Header
from qofab._proofs.proven import ProvenBlock
from qofab._proofs.receipt import BlockReceipts, Receipt
from qofab._system.log import RateLimitedLog
from qofab.cluster import Cluster
from qofab.errors import PrunedError, QofabError, RefusedError, UsageError
from qofab.events import Block
from qofab.gateway._metrics import Metrics
from qofab.gateway._quotas import Account, Accounts
from qofab.gateway._refusal import Refusal

_PAYLOAD_COST = 128
"""Bytes that each payload counts beyond its size, since tiny ones are work too."""

_REFUSED_COST = 16 * KIB
"""A refused payload has had `validate` and `admit` run on it, and a full node never slows those."""

_OLD_PAYLOAD_COST = 512
"""A proof from an old block needs all of the block read and hashed. This is for each payload."""

_CHANGE_POLL_SECONDS = 0.1

_Proof = TypeVar("_Proof", Receipt, BlockReceipts, ProvenBlock)

_log = RateLimitedLog("qofab.gateway")


class ServedNode(Protocol):
    """All that a gateway uses of a `qofab.Node` or a `qofab.aio.Node`."""

    @property
    def cluster(self) -> Cluster: ...

    async def submit(self, *payloads: bytes) -> None: ...

    def blocks(self, start: int = 1) -> AsyncIterator[Block]: ...

    def statistics(self) -> Statistics: ...

    async def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]: ...

    async def receipt_by_id(self, id: bytes) -> Receipt: ...

    async def block_receipts(self, height: int) -> BlockReceipts: ...

    async def proven_block(self, height: int) -> ProvenBlock: ...

    async def changes(self, since: int = 0) -> list[Closing]: ...

    async def attest(self, challenge: bytes, *, gather: bool = False) -> bytes: ...


class Service:
    def __init__(self, node: ServedNode, limits: GatewayLimits | None) -> None:
        if not hasattr(node, "proven_block"):
            raise UsageError(f"a gateway needs the node that open_node gives, not {node!r}")
        if not isinstance(limits, GatewayLimits | None):
            raise UsageError(f"limits must be a GatewayLimits, not {type(limits).__name__}")
        self.node = node
        self.limits = limits or GatewayLimits()
        self._watching = anyio.Lock()
        self.accounts = Accounts(self.limits)
        self.metrics = Metrics(node.statistics, self.accounts)

    @property
    def body_limit(self) -> int:
        return body_limit(self.node.cluster.limits)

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

    def height(self) -> int:
        return self.node.statistics().height

    def refused(self, refusal: Refusal) -> None:
        self.metrics.refusals.labels(refusal.cause).inc()
        if refusal.for_load:
            _log.info("the gateway refused a client: %s", refusal, about=refusal.cause)

    def failed(self, error: QofabError) -> Refusal:
        """The node's own words may name its files, so they go to the log alone."""
        if isinstance(error, PrunedError):
            refusal = Refusal("pruned", str(error))
            refusal.body["floor"] = error.floor
            return refusal
        _log.warning("the gateway cannot serve: %s", error)
        return Refusal("busy", "the node has stopped, or cannot read its store")

    async def submit(self, account: Account, payloads: Sequence[bytes]) -> dict[int, str]:
        """Returns the reasons for refusals, by position, once the others are stored."""
        account.spend(size=_PAYLOAD_COST * len(payloads))
        refusals: dict[int, str] = {}
        try:
            async with account.submitting:
                await self.node.submit(*payloads)
        except RefusedError as error:
            if "left" in error.reasons:
                raise Refusal("busy", "this node has left the cluster") from None
            account.spend(size=_REFUSED_COST * len(error.payloads))
            reasons = dict(zip(error.payloads, error.reasons, strict=True))
            refusals = {at: reasons[each] for at, each in enumerate(payloads) if each in reasons}
        self.metrics.count_payloads(len(payloads), refusals.values())
        return refusals

    async def wait_for(self, height: int) -> None:
        """Unlike readers of deliveries, those who wait for a proof are not woken by each block."""
        if height > self.height():
            await self.node.block_receipts(height)

    async def receipt(self, account: Account, known: int, id: bytes) -> Receipt:
        async with self._turn(account, (await self.node.heights([id])).get(id)):
            receipt = await self.node.receipt_by_id(id)
        receipt = _since(known, receipt)
        self._charge(
            account, receipt.signed.header, sum(len(bytes(c)) for c in receipt.signed.changes)
        )
        return receipt

    async def block_receipts(self, account: Account, known: int, height: int) -> bytes:
        await account.pay()
        async with self._turn(account, height):
            receipts = await self.node.block_receipts(height)
        proof = bytes(_since(known, receipts))
        self._charge(account, receipts.signed.header, len(proof))
        return proof

    async def proven_block(self, account: Account, known: int, height: int) -> bytes:
        await account.pay()
        async with self._turn(account, height):
            block = await self.node.proven_block(height)
        proof = bytes(_since(known, block))
        self._charge(account, block.signed.header, len(proof))
        return proof

    def _turn(self, account: Account, height: int | None) -> AbstractAsyncContextManager[object]:
        """The node proves old blocks slowly and in order, so one client may queue only a few."""
        return account.reading if height and self._is_old(height) else nullcontext()

    def _charge(self, account: Account, header: Header, size: int) -> None:
        account.spend(size=size + self._is_old(header.height) * header.count * _OLD_PAYLOAD_COST)

    def _is_old(self, height: int) -> bool:
        return height + RECENT_DELIVERIES <= self.height()


def _since(known: int, proof: _Proof) -> _Proof:
    """Without the changes that a client of this generation knows."""
    return attrs.evolve(proof, signed=proof.signed.since(known)) if known else proof
