"""What a gateway allows one client, and all clients together."""

import math

import attrs

from qofab._base.limits import KIB, MIB, Limits
from qofab.errors import ConfigError


@attrs.frozen(kw_only=True)
class GatewayLimits:
    """A client is an IPv4 address or an IPv6 /64. Limits without `client_` are for all together."""

    client_connections: int = 64
    connections: int = 512
    client_request_rate: int = 1000
    """HTTP requests, stream messages and new connections a second."""
    request_rate: int = 4000
    client_byte_rate: int = 64 * MIB
    """Bytes a second, of payloads taken and of proofs given."""
    byte_rate: int = 256 * MIB
    client_waiting_bytes: int = 16 * MIB
    """Submissions that are being read, or wait for room in the node."""
    waiting_bytes: int = 128 * MIB
    timeout: float = 10.0
    """Seconds for a client to send a request or to read on, and for a full node to take it."""

    def __attrs_post_init__(self) -> None:
        for name, value in attrs.asdict(self).items():
            whole = name != "timeout"
            if type(value) not in ((int,) if whole else (int, float)) or not 0 < value < math.inf:
                kind = "whole number" if whole else "number of seconds"
                raise ConfigError(f"the gateway's {name} must be a positive {kind}, not {value!r}")


def body_limit(limits: Limits) -> int:
    """The largest body or message. It holds the largest payload in base64, or a full batch."""
    return max(limits.max_payload, MIB) * 4 // 3 + 64 * KIB
