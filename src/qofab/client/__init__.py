"""A client of a cluster's gateways, for wallets and followers. It runs under trio and asyncio.

It holds no member's key, and believes nothing from a gateway that the cluster file does not prove.
"""

from qofab._system.errors import require_extra

require_extra("gateway", "the client", "anyio", "sniffio", "websockets")

from qofab.client._client import Client, open_client  # noqa: E402
from qofab.client._results import Answer  # noqa: E402

__all__ = ["Answer", "Client", "open_client"]
