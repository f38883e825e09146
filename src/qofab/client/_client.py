"""The client's public face."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, closing
from ssl import SSLContext

import anyio

from qofab._kernel.misuse import check_payloads
from qofab._proofs.receipt import Receipt
from qofab._system.groups import ungrouped
from qofab._system.log import RateLimitedLog
from qofab.client._call import Call
from qofab.client._follower import Follower
from qofab.client._links import Links
from qofab.client._prover import Prover
from qofab.cluster import Cluster
from qofab.errors import RefusedError, UsageError
from qofab.events import Block
from qofab.sealing._seal import seal as seal_payload
from qofab.storage._contract import check_height

_CONNECTING_SECONDS = 1.0
"""How long `open_client` waits for the gateways, so that the first payload reaches all at once."""

_SEALS_A_TURN = 32

_EXPLANATIONS = {
    "invalid": "invalid: the nodes' validate does not accept it, or it is an envelope for members "
    "who are not the present ones",
    "not admitted": "not admitted by the nodes",
    "void": "void: its envelope was ordered, but did not open",
}

_log = RateLimitedLog("qofab.client")


class Client:
    """From `open_client`. Any number of tasks may use it at once, and their order is kept.

    No call has a time limit of its own: it waits, and reconnects, until it is cancelled.
    """

    def __init__(self, links: Links, prover: Prover) -> None:
        self._links = links
        self._prover = prover
        self._in_order = anyio.Lock(fast_acquire=True)

    @property
    def cluster(self) -> Cluster:
        """The newest cluster that this client has verified."""
        return self._links.cluster

    async def newest_cluster(self) -> Cluster:
        """`cluster`, once n - f gateways have told of their changes. Seal for this one."""
        await anyio.lowlevel.checkpoint()
        await self._links.hear_of_changes()
        return self.cluster

    async def submit(
        self, payload: bytes, *, seal: bool = False, label: bytes | Callable[[bytes], bytes] = b""
    ) -> Receipt:
        """Send a payload to all nodes, and return its verified receipt.

        With `seal`, no node can read it until its place is final; `label` is as for `qofab.seal`.
        Raises `RefusedError` if the cluster refuses it. After a cancelled call it may still be
        delivered. Sending a plain payload again is harmless, but one that is sealed again is new.
        """
        return (await self.submit_many([payload], seal=seal, label=label))[0]

    async def submit_many(
        self,
        payloads: Sequence[bytes],
        *,
        seal: bool = False,
        label: bytes | Callable[[bytes], bytes] = b"",
    ) -> Sequence[Receipt]:
        """`submit` for many payloads, in order, at a fraction of the cost for each.

        If some are refused, `RefusedError` names them once the others are delivered.
        """
        check_payloads(payloads)
        if type(seal) is not bool or (label and not seal):
            raise UsageError("seal must be True or False, and only a sealed payload has a label")
        self._links.check()
        payloads = tuple(payloads)
        async with self._in_order:  # Sealing many lets other tasks run, which must not overtake.
            if seal or max(map(len, payloads), default=0) > self.cluster.limits.max_payload:
                await self._links.hear_of_changes()
            sent = await self._sealed(payloads, label) if seal else self._fitting(payloads)
        if len(self._links.all) < self.cluster.n:
            _log.warning(
                "sending to %d of the %d nodes only: the order is fair to payloads that reach all",
                *(len(self._links.all), self.cluster.n),
            )
        fitting = [payload for payload in sent if payload is not None]
        call = Call(self._links.clusters, fitting, len(self._links.all))
        await self._send(call)
        if len(fitting) < len(sent) or call.refused or call.void:
            raise self._refusal(payloads, sent, call)
        return call.receipts()

    async def receipt(self, payload: bytes) -> Receipt:
        """Wait for the receipt of a payload, or of an envelope, without sending it."""
        check_payloads([payload])
        call = Call(self._links.clusters, [payload], len(self._links.all))
        await self._prover.settle(call)
        if call.void:
            raise self._refusal((payload,), (payload,), call)
        return call.receipts()[0]

    def blocks(self, start: int = 1) -> AsyncIterator[Block]:
        """The blocks from height `start`, each one verified, until the client closes."""
        check_height(start)
        return Follower(self._links, start)

    def problems(self) -> dict[str, str]:
        """For each gateway that is not connected now, the reason."""
        down = [link for link in self._links.all if not link.connected]
        return {link.gateway: link.problem or "no answer yet" for link in down}

    async def _send(self, call: Call) -> None:
        if not call.ids:
            return await anyio.lowlevel.checkpoint()
        for link in self._links.all:
            link.backlog.add(call)
            link.wake()
        try:
            await self._prover.settle(call)
        finally:
            for link in self._links.all:
                link.backlog.remove(call)

    def _fitting(self, payloads: Sequence[bytes]) -> list[bytes | None]:
        """With None for each one that is too large."""
        limit = self._links.clusters.largest_payload
        return [payload if len(payload) <= limit else None for payload in payloads]

    async def _sealed(
        self, payloads: Sequence[bytes], label: bytes | Callable[[bytes], bytes]
    ) -> list[bytes | None]:
        """With None for each one that would be too large."""
        envelopes: list[bytes | None] = []
        for count, payload in enumerate(payloads, 1):
            try:
                envelopes.append(seal_payload(self.cluster, payload, label))
            except RefusedError:
                envelopes.append(None)
            if count % _SEALS_A_TURN == 0:
                await anyio.lowlevel.checkpoint()
        return envelopes

    def _refusal(
        self, payloads: Sequence[bytes], sent: Sequence[bytes | None], call: Call
    ) -> RefusedError:
        limit, ids = self.cluster.limits.max_payload, iter(call.ids)
        by_id = call.refused | dict.fromkeys(call.void, "void")
        reasons = ["too large" if each is None else by_id.get(next(ids)) for each in sent]
        refused = [(payload, why) for payload, why in zip(payloads, reasons, strict=True) if why]
        texts = _EXPLANATIONS | {
            "too large": f"too large: the limit is {limit} bytes, any envelope included"
        }
        causes = dict.fromkeys(texts[why] for _, why in refused)
        return RefusedError(
            f"a payload is {'; another is '.join(causes)}",
            tuple(payload for payload, _ in refused),
            tuple(why for _, why in refused),
        )


@asynccontextmanager
async def open_client(
    cluster: Cluster, gateways: Sequence[str], *, tls: SSLContext | None = None
) -> AsyncIterator[Client]:
    """Connect to the nodes' gateways for the length of the block, under trio or asyncio.

    Each gateway is "host:port" or a URL. `tls` replaces the system's trust for https:// ones.
    """
    links = Links(cluster, gateways, tls)
    prover = Prover(links)
    with closing(links), ungrouped():
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(links.run, running := anyio.CancelScope())
            with anyio.move_on_after(_CONNECTING_SECONDS):
                while not all(link.told_changes or link.problem for link in links.all):
                    await links.changed.wait()
            yield Client(links, prover)
            running.cancel()  # The group's own scope could swallow asyncio's cancellation too.
