"""Proven results and answers to queries, from whichever gateways bring them."""

import secrets
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Sequence
from contextlib import closing
from functools import partial
from hashlib import sha256
from itertools import count

import anyio
import attrs

from qofab._base import stream
from qofab._base.stream import Kind, ProtocolError
from qofab._ledger.prover import keep_latest
from qofab._proofs.attestation import CHALLENGE_SIZE
from qofab._proofs.receipt import Receipt
from qofab._proofs.result import BlockResults, Result, SignedAnswer
from qofab._system.errors import ungrouped
from qofab._system.log import RateLimitedLog
from qofab.client._calls import OnDemand, Proof
from qofab.client._gateways import Gateways, Inquiry
from qofab.errors import ConfigError, RefusedError

_FEW = 16
"""A lone call takes one result, unless its block has so few entries or so many calls wait."""

_ANSWERS_KEPT = 64
_ASK_AGAIN_SECONDS = 1.0
"""An answer from before a change no longer counts, and an idle chain brings no other."""
_ATTEMPTS_TO_WARN = 10

_log = RateLimitedLog("qofab.client")


@attrs.frozen
class Answer:
    """What f + 1 members have answered to a query."""

    data: bytes
    height: int
    """The state that gave `data` has at least the blocks up to this one."""


def ask_for_block(gateways: Gateways, height: int, *, whole: bool) -> Inquiry[BlockResults]:
    def accept(body: bytes) -> BlockResults:
        gateways.clusters.vet((block := BlockResults.from_bytes(body)).signed)
        if block.height != height or not block.verify(gateways.clusters.given):
            raise ProtocolError("it sent a block's results that do not verify")
        return block

    return Inquiry(gateways, Kind.BLOCK_RESULTS, stream.pack_place(height, whole), accept)


@attrs.define
class _SharedBlock:
    question: Inquiry[BlockResults]
    users: int = 0


class ResultTracker:
    def __init__(self, gateways: Gateways) -> None:
        self._gateways = gateways
        self._shared: dict[int, _SharedBlock] = {}
        self._calls = 0
        self.height = 0
        """Of the latest result or answer. No later answer is from an older state."""

    async def results(
        self, receipts: Sequence[Receipt], proofs: Iterable[Proof]
    ) -> Sequence[Result]:
        """`proofs` are those from which the verified receipts are cut."""
        blocks: dict[int, BlockResults] = {}
        singles: dict[tuple[int, int], Result] = {}

        def result(at: int) -> Result:
            block = blocks.get((receipt := receipts[at]).height)
            return block.result(receipt) if block else singles[receipt.height, receipt.position]

        heights = {proof.signed.header.height for proof in proofs}
        self._calls += 1
        try:
            if len(receipts) != 1 or self._calls > _FEW or receipts[0].signed.header.count <= _FEW:
                await _each([partial(self._fetch_block, blocks, height) for height in heights])
            if lacking := heights - blocks.keys():
                wanted = (each for each in receipts if each.height in lacking)
                await _each([partial(self._fetch_one, singles, each) for each in wanted])
        finally:
            self._calls -= 1
        self.height = max([self.height, *heights])
        return OnDemand(range(len(receipts)), result, "results")

    async def _fetch_block(self, blocks: dict[int, BlockResults], height: int) -> None:
        if height not in self._shared:
            self._shared[height] = _SharedBlock(ask_for_block(self._gateways, height, whole=True))
        shared = self._shared[height]
        shared.users += 1
        try:
            block = await shared.question.wait(f"the results of height {height}")
        finally:
            shared.users -= 1
            if not shared.users:
                self._shared.pop(height).question.close()
        if block.results is not None:  # Or they are too large for one message.
            blocks[height] = block

    async def _fetch_one(self, singles: dict[tuple[int, int], Result], receipt: Receipt) -> None:
        clusters, place = self._gateways.clusters, (receipt.height, receipt.position)

        def accept(body: bytes) -> Result:
            result = Result.from_bytes(body)
            clusters.vet(signed := result.receipt.signed)
            result = attrs.evolve(result, receipt=attrs.evolve(receipt, signed=signed))
            fits = signed.header == receipt.signed.header and result.fits_header
            if not (fits and signed.verify(clusters.given)):
                raise ProtocolError("it sent a result that does not verify")
            return result

        question = Inquiry(self._gateways, Kind.RESULT, stream.pack_place(*place), accept)
        with closing(question):
            singles[place] = await question.wait(f"the result at height {receipt.height}")

    async def query(self, request: bytes, after: int) -> Answer:
        gateways, poll = self._gateways, _Poll(self._gateways, request, max(after, self.height))
        if len(gateways.all) <= (f := gateways.cluster.f):
            raise ConfigError(f"a query needs the gateways of {f + 1} members: give those of all")
        with closing(Inquiry(gateways, Kind.QUERY, poll.body, poll.count)) as inquiry:
            for attempt in count(1):
                with anyio.move_on_after(_ASK_AGAIN_SECONDS):
                    answer = await inquiry.wait("an answer")
                    break
                if inquiry.ask_again() > f and attempt >= _ATTEMPTS_TO_WARN:
                    _log.warning("the answers differ: is the application's query deterministic?")
        self.height = max(self.height, answer.height)
        if answer.failed:
            cause = answer.data[:100].decode(errors="replace")
            raise RefusedError(f"the application's query raised {cause}", (request,), ("invalid",))
        return Answer(answer.data, answer.height)


class _Poll:
    """The answers to one challenge. Members answer again after each block.

    Equal data counts from any heights, or members that execute at different paces might never
    agree. One of the f + 1 is correct, so the lowest of their heights is a true bound.
    """

    def __init__(self, gateways: Gateways, request: bytes, after: int) -> None:
        self._gateways, self._request, self._after = gateways, request, after
        self._challenge = secrets.token_bytes(CHALLENGE_SIZE)
        self.body = stream.pack_query(self._challenge, after, request)
        self._said = defaultdict[tuple[int, int], dict[bytes, int]](dict)
        """For each generation and signer, the height of each of its latest answers."""

    def count(self, body: bytes) -> SignedAnswer | None:
        answer, cluster = SignedAnswer.from_bytes(body), self._gateways.cluster
        if (generation := answer.generation) != cluster.generation:
            return None  # One of the two has yet to hear of a change.
        is_signed = answer.verify(cluster, self._challenge, self._request)
        if answer.height < self._after or not is_signed:
            raise ProtocolError("it sent an answer that is too old, or does not verify")
        key = sha256(bytes([answer.failed]) + answer.data).digest()
        keep_latest(self._said[generation, answer.signer], key, answer.height, _ANSWERS_KEPT)
        said = [self._said[generation, signer] for signer in range(cluster.n)]
        heights = [each[key] for each in said if key in each]
        return attrs.evolve(answer, height=min(heights)) if len(heights) > cluster.f else None


async def _each(jobs: Sequence[Callable[[], Awaitable[None]]]) -> None:
    """A few at a time, since a stream has room for few open requests."""
    if len(jobs) == 1:
        await jobs[0]()
        return
    waiting = iter(jobs)

    async def work() -> None:
        for job in waiting:
            await job()

    with ungrouped():
        async with anyio.create_task_group() as tasks:
            for _ in jobs[:_FEW]:
                tasks.start_soon(work)
