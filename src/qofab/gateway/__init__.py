"""A node's door for clients: JSON over HTTP, and one WebSocket stream. See docs/clients.md.

`_server` and `_asgi` are two ways in. Both hand requests to `_calls` and streams to `_stream`,
which ask the node through `_service`, within the limits that `_quotas` keeps.
"""

from qofab._system.errors import require_extra

require_extra("gateway", "the gateway", "anyio", "h11", "prometheus_client", "websockets")

from qofab._base.settings import GatewayLimits  # noqa: E402
from qofab.gateway._asgi import make_app  # noqa: E402
from qofab.gateway._server import serve_gateway  # noqa: E402

__all__ = ["GatewayLimits", "make_app", "serve_gateway"]
