"""The HTTP calls. To add one, write its function, and give it a row in `ROUTES` and `_openapi`."""

import binascii
import json
import math
from base64 import b64encode
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import TypeAlias, TypeVar

import anyio
import attrs
from prometheus_client import CONTENT_TYPE_LATEST

from qofab._base import stream
from qofab._base.ids import ids_of
from qofab._base.limits import KIB, MAX_ITEMS, MIB, QUERY_BYTES
from qofab._proofs.fields import block_json, receipt_fields, result_fields
from qofab._proofs.receipt import Receipt
from qofab._proofs.result import SignedAnswer
from qofab.errors import PrunedError, QofabError, RefusedError
from qofab.gateway._http import STEP_BYTES, Refusal, Request, Response, hash_of
from qofab.gateway._monitor import status_fields
from qofab.gateway._openapi import WAITING_PAYLOADS, describe
from qofab.gateway._quotas import Account, Claim
from qofab.gateway._service import Service
from qofab.sealing._envelope import committee_of

_T = TypeVar("_T")

_PATIENCE = 0.25
"""A request that is over a rate may wait this many seconds. Otherwise it is refused at once."""

_SHAPE = 'send {"payloads": ["base64", ...]}, or one payload as application/octet-stream'


@attrs.define
class _HttpCall:
    service: Service
    request: Request
    account: Account
    memory: Claim
    """For the body, and then for the answer."""

    def known(self) -> int:
        return self.service.check_generation(self.request.number("generation"))

    async def body(self, limit: int) -> bytes:
        """It is claimed and charged as it comes, whatever it turns out to be."""
        body, size, timeout = bytearray(), self.request.declared_size(), self.service.limits.timeout
        with suppress(ConnectionError), anyio.move_on_after(timeout) as waiting:
            while (size := max(size, len(body))) <= limit:
                self.memory.resize_or_refuse(size)
                if not (piece := await self.request.read()):
                    return bytes(body)
                self.account.spend(size=max(len(piece), 2 * KIB))  # A tiny chunk is that work.
                body += piece
                if len(body) % STEP_BYTES < len(piece):
                    waiting.deadline = anyio.current_time() + timeout
            raise Refusal("too large", f"a body may have {limit} bytes")
        raise Refusal("too slow", f"the body must end, or grow by 128 KiB, in {timeout:g} s")

    async def proven(self, prove: Callable[[], Awaitable[_T]]) -> _T:
        if (proof := await self.request.within(self.service.limits.timeout, prove)) is None:
            raise Refusal(
                "busy", "too few members have signed, opened or executed that block so far"
            )
        return proof


Routes: TypeAlias = Mapping[str, tuple[str, Callable[[_HttpCall], Awaitable[Response]]]]


async def answer(
    service: Service,
    routes: Routes,
    request: Request,
    respond: Callable[[Response], Awaitable[None]],
    *,
    account: Account | None = None,
    refusal: Refusal | None = None,
) -> None:
    """Answer one request. With `refusal`, only probes and CORS preflights are served.

    Those two are counted apart from the open requests, and wait where others are refused. A page
    whose preflight was refused could not see why.
    """
    account = account or service.account_of(request)
    is_probe = request.method == "OPTIONS" or request.path in PROBES
    with account.memory() as memory:
        try:
            if refusal and not is_probe:
                raise refusal
            with account.opened("probes" if is_probe else "requests"):
                await account.pay(requests=1, patience=math.inf if is_probe else _PATIENCE)
                response = await _route(routes, _HttpCall(service, request, account, memory))
            memory.resize_or_refuse(len(response.body))
        except (Refusal, QofabError) as error:
            response = service.refuse(error).response()
            memory.release()
        await respond(response)


async def _route(routes: Routes, call: _HttpCall) -> Response:
    request = call.request
    route = routes.get(request.path) or routes.get(request.path.rpartition("/")[0] + "/{id}")
    if request.method == "OPTIONS":
        allowed = _allowed(route[0]) if route else "OPTIONS"
        preflight = {"Allow": allowed, "Access-Control-Allow-Methods": allowed}
        preflight |= {"Access-Control-Allow-Headers": "*", "Access-Control-Max-Age": "7200"}
        return Response(204, headers=preflight)
    if route is None:
        raise Refusal("not found", "there is no such path; /openapi.json lists them")
    method, handle = route
    if request.method != method and (request.method, method) != ("HEAD", "GET"):
        raise Refusal("wrong method", f"this path takes {method}", {"Allow": _allowed(method)})
    if request.headers.get("expect", "100-continue").lower() != "100-continue":
        raise Refusal("expectation", "the only expectation that is met is 100-continue")
    return await handle(call)


def _allowed(method: str) -> str:
    return "GET, HEAD, OPTIONS" if method == "GET" else f"{method}, OPTIONS"


async def _submit(call: _HttpCall) -> Response:
    service, request = call.service, call.request
    known = call.known()  # A node that is behind would refuse by rules that have ended.
    wait = request.wait() if "wait" in request.parameters else None
    payloads = _payloads(request, await call.body(service.body_limit))
    if wait is not None and len(payloads) > WAITING_PAYLOADS:
        raise Refusal("too large", f"a request that waits may hold {WAITING_PAYLOADS} payloads")
    with anyio.move_on_after(service.limits.timeout) as limit:
        refusals = await service.submit(call.account, payloads)
    if limit.cancelled_caught:
        raise Refusal("busy", "the node is full or cut off; it may have taken some, so send again")
    ids = ids_of(payloads)
    payloads.clear()
    call.memory.release()
    fields: dict[str, object] = {
        "ids": [id.hex() for id in ids],
        "refused": [{"index": at, "reason": reason} for at, reason in refusals.items()],
    }
    if wait is not None:
        receipts = {}

        async def fetch() -> None:
            for at, id in enumerate(ids):
                if at not in refusals and at not in receipts:
                    try:
                        receipts[at] = await service.receipt(call.account, known, id)
                    except (RefusedError, PrunedError):
                        continue  # Asking for this receipt gives the cause.

        await request.within(wait, fetch)
        fields["receipts"] = [
            receipt_fields(receipts[at]) if at in receipts else None for at in range(len(ids))
        ]
    return Response.json(fields, 422 if refusals else 200)


def _payloads(request: Request, body: bytes) -> list[bytes]:
    """Anything but application/octet-stream is taken for JSON, as `curl -d` mislabels that."""
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type == "application/octet-stream":
        return [body]
    if body.count(b",") >= MAX_ITEMS:  # Before parsing, which would build them all.
        raise Refusal("too large", f"a request may hold {MAX_ITEMS} payloads")
    if body.count(b"[") + body.count(b"{") > 2:  # Each would take forty times its size.
        raise Refusal("malformed", f"the body is not JSON, or is nested: {_SHAPE}")
    try:
        parsed = json.loads(body)
    except ValueError:
        raise Refusal("malformed", f"the body is not JSON: {_SHAPE}") from None
    match parsed:
        case {"payloads": list(texts)} if len(parsed) == 1:
            return [_decoded(at, text) for at, text in enumerate(texts)]
    raise Refusal("malformed", _SHAPE)


def _decoded(at: int, text: str) -> bytes:
    try:
        return binascii.a2b_base64(text, strict_mode=True)
    except (ValueError, TypeError):
        raise Refusal("malformed", f"payload {at} is not standard, padded base64") from None


async def _receipt(call: _HttpCall) -> Response:
    return Response.json(receipt_fields(await _find_receipt(call)))


async def _result(call: _HttpCall) -> Response:
    await call.proven(partial(call.service.node.wait_executed, 0))  # Is there an application?
    receipt = await _find_receipt(call)
    result = await call.proven(partial(call.service.result, call.account, call.known(), receipt))
    return Response.json(result_fields(result))


async def _query(call: _HttpCall) -> Response:
    service, request = call.service, call.request
    challenge, after, wait = _challenge(request), request.number("after"), request.wait()
    call.known()
    body = await call.body(QUERY_BYTES)
    ask = partial(service.answer, call.account, challenge, after, body)
    if (signed := await request.within(wait, ask)) is None:
        raise Refusal("busy", "the application has not reached that height, or has not answered")
    answer = SignedAnswer.from_bytes(signed)
    texts = {"data": b64encode(answer.data).decode(), "answer": b64encode(signed).decode()}
    return Response.json({"height": answer.height, "failed": answer.failed} | texts)


def _challenge(request: Request) -> bytes:
    return hash_of(request.parameters.get("challenge", ""), "a challenge is 32 random bytes")


async def _find_receipt(call: _HttpCall) -> Receipt:
    service, request = call.service, call.request
    id = hash_of(request.path.rpartition("/")[2], "an id is the SHA-256 of a payload")
    fetch = partial(service.receipt, call.account, call.known(), id)
    try:
        if (receipt := await request.within(request.wait(), fetch)) is None:
            if await service.height_of(id) is None:
                raise Refusal("not delivered", "this node has not delivered that payload yet")
            receipt = await call.proven(fetch)
    except RefusedError as error:
        raise Refusal("dropped", str(error)) from None
    return receipt


async def _blocks(call: _HttpCall) -> Response:
    service, request = call.service, call.request
    start, count, known = request.number("start"), request.number("count"), call.known()
    await request.within(request.wait(), partial(service.wait_for, start))

    async def read(height: int) -> bytes:
        proof = await service.node.proven_block(height)
        if (block := await anext(service.node.blocks(height), None)) is None:
            raise Refusal("busy", "the node has stopped")
        text = b64encode(service.encode(call.account, known, proof)).decode()
        call.account.spend(requests=1, size=2 * len(text))
        return block_json(block, proof=text)

    blocks: list[bytes] = []
    for height in range(start, min(start + count, service.height() + 1)):
        if call.memory.size > 8 * MIB // 3:  # A mebibyte of payloads, twice in base64.
            break
        blocks.append(await call.proven(partial(service.in_turn, call.account, height, read)))
        call.memory.resize_or_refuse(call.memory.size + len(blocks[-1]))
    return Response.json(b'{"blocks":[%b]}' % b",".join(blocks))


async def _changes(call: _HttpCall) -> Response:
    closings = await call.service.changes(call.account, call.known())
    return Response.json({"changes": [b64encode(each).decode() for each in closings]})


async def _attestation(call: _HttpCall) -> Response:
    request = call.request
    challenge = _challenge(request)
    call.known()
    attest = partial(call.service.node.attest, challenge, gather=bool(request.number("gather")))
    if (attestation := await request.within(request.wait(), attest)) is None:
        raise Refusal("busy", "too few members have signed that challenge so far")
    return Response.json({"attestation": b64encode(attestation).decode()})


async def _cluster(call: _HttpCall) -> Response:
    cluster = call.service.node.cluster
    members = [
        {"public_key": member.public_key.hex(), "curve_key": member.curve_key.hex()}
        for member in cluster.members
    ]
    return Response.json(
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


async def _status(call: _HttpCall, *, public: bool = True) -> Response:
    service = call.service
    limits = attrs.asdict(service.limits) | {"body": service.body_limit}
    return Response.json(status_fields(service.node.statistics(), public) | {"limits": limits})


async def _health(call: _HttpCall, *, needs: str = "ready") -> Response:
    health = call.service.node.health()
    fields = attrs.asdict(health) | {"height": call.service.height()}
    status = "ok" if health.ready else "not ready" if health.live else "failed"
    return Response.json({"status": status} | fields, 200 if fields[needs] else 503)


async def _metrics(call: _HttpCall, *, public: bool = True) -> Response:
    call.account.spend(requests=10)  # It is the work of so many.
    return Response(200, call.service.metrics.text(public), {"Content-Type": CONTENT_TYPE_LATEST})


async def _openapi(call: _HttpCall) -> Response:
    return Response.json(describe(call.request.root or "/"))


async def _no_upgrade(call: _HttpCall) -> Response:
    upgrade = {"Upgrade": "websocket", "Connection": "Upgrade", "Sec-WebSocket-Version": "13"}
    raise Refusal("not a stream", "this path takes a WebSocket of version 13", upgrade)


PROBES: Routes = {
    "/health": ("GET", _health),
    "/health/live": ("GET", partial(_health, needs="live")),
    "/metrics": ("GET", _metrics),
}

ROUTES: Routes = {
    "/v1/submit": ("POST", _submit),
    "/v1/receipts/{id}": ("GET", _receipt),
    "/v1/results/{id}": ("GET", _result),
    "/v1/query": ("POST", _query),
    "/v1/blocks": ("GET", _blocks),
    "/v1/cluster": ("GET", _cluster),
    "/v1/changes": ("GET", _changes),
    "/v1/attestation": ("GET", _attestation),
    "/v1/status": ("GET", _status),
    "/openapi.json": ("GET", _openapi),
    stream.PATH: ("GET", _no_upgrade),
    **PROBES,
}

OPERATOR_ROUTES: Routes = {
    **PROBES,
    "/metrics": ("GET", partial(_metrics, public=False)),
    "/v1/status": ("GET", partial(_status, public=False)),
}
"""Those of the monitoring port, which also shows what strangers must not see."""
