"""The HTTP calls. Each one raises `Refusal` for what it will not do."""

import time
from base64 import b64encode
from collections.abc import Awaitable, Callable
from functools import partial
from typing import TypeVar

import anyio
import attrs
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.requests import Request
from starlette.responses import JSONResponse, Response

from qofab._base.ids import ids_of
from qofab._base.limits import MIB
from qofab._proofs.fields import block_fields, receipt_fields
from qofab.errors import RefusedError
from qofab.gateway import _inputs
from qofab.gateway._openapi import describe
from qofab.gateway._quotas import Account
from qofab.gateway._refusal import Refusal
from qofab.gateway._service import Service
from qofab.sealing._envelope import committee_of

_T = TypeVar("_T")


class Calls:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._node = service.node
        self._timeout = service.limits.timeout
        self._waiting_since: tuple[int, float] | None = None

    async def submit(self, request: Request, account: Account) -> Response:
        self._known(request)  # A node that is behind would refuse by rules that have ended.
        size = _inputs.declared_size(request, self._service.body_limit)
        async with account.holding(size, wait=False):
            body = await _inputs.read_body(request, self._service.body_limit, self._timeout)
            account.spend(size=len(body))
            payloads = _inputs.payloads(request, body)
            submit = partial(self._service.submit, account, payloads)
            refusals = await _within(self._timeout, request, submit)
        if refusals is None:
            raise Refusal("busy", "the node is full; it may have taken some, so send them again")
        answer = {
            "ids": [id.hex() for id in ids_of(payloads)],
            "refused": [{"index": at, "reason": reason} for at, reason in refusals.items()],
        }
        return JSONResponse(answer, 422 if refusals else 200)

    async def receipt(self, request: Request, account: Account) -> Response:
        id = _inputs.payload_id(request)
        fetch = partial(self._service.receipt, account, self._known(request), id)
        try:
            receipt = await _within(_inputs.number(request, "wait"), request, fetch)
        except RefusedError as error:
            raise Refusal("dropped", str(error)) from None
        if receipt is None:
            if not await self._node.heights([id]):
                raise Refusal("not delivered", "this node has not delivered that payload yet")
            receipt = await self._proven(request, fetch)
        return JSONResponse(receipt_fields(receipt))

    async def blocks(self, request: Request, account: Account) -> Response:
        start, count = int(_inputs.number(request, "start")), int(_inputs.number(request, "count"))
        wait, known = _inputs.number(request, "wait"), self._known(request)
        await _within(wait, request, partial(self._service.wait_for, start))
        blocks, size = [], 0
        for height in range(start, min(start + count, self._service.height() + 1)):
            prove = partial(self._service.proven_block, account, known, height)
            proof = await self._proven(request, prove)
            if (block := await anext(self._node.blocks(height), None)) is None:
                raise Refusal("busy", "the node has stopped")
            blocks.append(block_fields(block) | {"proof": b64encode(proof).decode()})
            account.spend(requests=1, size=2 * len(proof))
            if (size := size + len(proof)) >= MIB:
                break
        return JSONResponse({"blocks": blocks})

    async def changes(self, request: Request, account: Account) -> Response:
        closings = await self._service.changes(account, self._known(request))
        return JSONResponse({"changes": [b64encode(each).decode() for each in closings]})

    def _known(self, request: Request) -> int:
        return self._service.check_generation(int(_inputs.number(request, "generation")))

    async def _proven(self, request: Request, prove: Callable[[], Awaitable[_T]]) -> _T:
        if (proof := await _within(self._timeout, request, prove)) is None:
            raise Refusal("busy", "too few members have signed or opened that block so far")
        return proof

    async def cluster(self, _request: Request, _account: Account) -> Response:
        cluster = self._node.cluster
        members = [
            {"public_key": member.public_key.hex(), "curve_key": member.curve_key.hex()}
            for member in cluster.members
        ]
        return JSONResponse(
            {
                "chain": cluster.chain.hex(),
                "identity": cluster.identity.hex(),
                "generation": cluster.generation,
                "fingerprint": cluster.fingerprint,
                "committee": committee_of(cluster).identity.hex(),
                "f": cluster.f,
                "timestamps": cluster.timestamps,
                "max_payload": cluster.limits.max_payload,
                "members": members,
            }
        )

    async def status(self, _request: Request, _account: Account) -> Response:
        limits = attrs.asdict(self._service.limits) | {"body": self._service.body_limit}
        statistics = self._node.statistics()
        # The reason for a pause may quote a payload that is not delivered.
        paused = [pause.node for pause in statistics.paused]
        return JSONResponse(attrs.asdict(statistics) | {"paused": paused, "limits": limits})

    async def health(self, _request: Request, _account: Account) -> Response:
        """A node is stalled if its calls here have long seen payloads wait at one height."""
        statistics, now = self._node.statistics(), time.monotonic()
        if not statistics.pending:
            self._waiting_since = None
        elif self._waiting_since is None or self._waiting_since[0] != statistics.height:
            self._waiting_since = statistics.height, now
        stalled = self._waiting_since and now - self._waiting_since[1] > self._timeout
        status = "stalled" if stalled else "ok"
        if statistics.standing not in ("member", "ending"):
            status = "absent"
        answer = {"status": status, "height": statistics.height}
        return JSONResponse(answer, 200 if status == "ok" else 503)

    async def metrics(self, _request: Request, _account: Account) -> Response:
        text = generate_latest(self._service.metrics.registry)
        return Response(text, headers={"Content-Type": CONTENT_TYPE_LATEST})

    async def openapi(self, request: Request, _account: Account) -> Response:
        return JSONResponse(describe(request.scope.get("root_path") or "/"))


async def _within(seconds: float, request: Request, job: Callable[[], Awaitable[_T]]) -> _T | None:
    """The job's result, or None if the time runs out or the client leaves."""

    async def watch() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass
        tasks.cancel_scope.cancel()

    result = None
    try:
        with anyio.move_on_after(seconds):
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(watch)
                result = await job()
                tasks.cancel_scope.cancel()
    except ExceptionGroup as group:
        raise group.exceptions[0] from None
    return result
