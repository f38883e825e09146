"""A node's door for clients: JSON over HTTP, and one WebSocket stream. See docs/clients.md."""

from qofab._system.extras import require_extra

require_extra(
    "gateway", "the gateway", "anyio", "hypercorn", "prometheus_client", "starlette", "websockets"
)

from qofab._base.gateway_limits import GatewayLimits  # noqa: E402
from qofab.gateway._app import make_app  # noqa: E402
from qofab.gateway._server import serve_gateway  # noqa: E402

__all__ = ["GatewayLimits", "make_app", "serve_gateway"]
