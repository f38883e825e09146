"""The ASGI application: its routes, and the limits that every call passes."""

from collections.abc import Awaitable, Callable
from functools import partial

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import JSONResponse, Response
from starlette.routing import Route, WebSocketRoute
from starlette.types import ASGIApp

from qofab._base import stream
from qofab._base.gateway_limits import GatewayLimits
from qofab.errors import QofabError
from qofab.gateway._http import Calls
from qofab.gateway._quotas import Account
from qofab.gateway._refusal import Refusal
from qofab.gateway._service import ServedNode, Service
from qofab.gateway._stream import serve_stream

_PATIENCE = 0.25
"""A request that is over a rate may wait this many seconds. Otherwise it is refused at once."""


def make_app(node: ServedNode, *, limits: GatewayLimits | None = None) -> ASGIApp:
    """The gateway as an ASGI application, to mount in the host's own. It needs no lifespan.

    Serve it on the event loop of its node: trio for `qofab.open_node`, asyncio for `qofab.aio`.
    """
    return build_app(Service(node, limits))


def build_app(service: Service) -> ASGIApp:
    calls = Calls(service)

    def route(
        method: str, path: str, call: Callable[[Request, Account], Awaitable[Response]]
    ) -> Route:
        return Route(path, partial(_answer, service, call), methods=[method], name=call.__name__)

    routes = [
        route("POST", "/v1/submit", calls.submit),
        route("GET", "/v1/receipts/{id}", calls.receipt),
        route("GET", "/v1/blocks", calls.blocks),
        route("GET", "/v1/cluster", calls.cluster),
        route("GET", "/v1/changes", calls.changes),
        route("GET", "/v1/status", calls.status),
        route("GET", "/health", calls.health),
        route("GET", "/metrics", calls.metrics),
        route("GET", "/openapi.json", calls.openapi),
        WebSocketRoute(stream.PATH, partial(serve_stream, service)),
    ]

    async def unknown(request: Request, error: Exception) -> Response:
        async def refuse(_request: Request, _account: Account) -> Response:
            if headers := getattr(error, "headers", None):
                raise Refusal("wrong method", f"this path takes {headers['Allow']}", headers)
            raise Refusal("not found", "there is no such path; /openapi.json lists them")

        return await _answer(service, refuse, request)

    app = Starlette(routes=routes, exception_handlers={404: unknown, 405: unknown})
    app.router.redirect_slashes = False  # Such a redirect would not count against any limit.
    return app


async def _answer(
    service: Service, call: Callable[[Request, Account], Awaitable[Response]], request: Request
) -> Response:
    account = service.accounts.of(request.client and request.client.host)
    try:
        with account.opened("requests"):
            await account.pay(requests=1, patience=_PATIENCE)
            return await call(request, account)
    except (Refusal, QofabError) as error:
        refusal = error if isinstance(error, Refusal) else service.failed(error)
        service.refused(refusal)
        return JSONResponse(refusal.body, refusal.status, refusal.headers)
