"""What each node may choose for itself. None of it affects safety or the rules of ordering."""

import math

import attrs

from qofab._base.limits import MIB
from qofab.errors import ConfigError


@attrs.frozen(kw_only=True)
class Settings:
    """One node's timing. Times are in seconds."""

    batch_delay: float = 0.1
    """The longest that a small batch waits for the next round to end."""
    round_threshold: int = 1
    """The paper's K: a round starts at once when the lists hold this many new entries."""
    round_delay: float = 0.05
    """The longest that a round waits for that, and for n - f lists with no batch in flight."""
    linger: float = 0.002
    """The longest that a small batch waits, after a round, for the host's next payload."""
    body_wait: float = 0.02
    """How long to wait for a client to bring a payload that a peer has already listed."""
    resend_interval: float = 0.25
    """How long something may go unanswered before it is sent again."""
    view_timeout: float = 1.0
    """How long "pbft" waits for a leader, at the least."""

    def __attrs_post_init__(self) -> None:
        _check_numbers(self, "")


@attrs.frozen(kw_only=True)
class GatewayLimits:
    """A client is an IPv4 address or an IPv6 /64. Limits without `client_` are for all together."""

    client_connections: int = 64
    connections: int = 512
    client_request_rate: int = 1000
    """HTTP requests and stream messages a second. Other work counts as parts of one."""
    request_rate: int = 3000
    client_byte_rate: int = 64 * MIB
    """Bytes a second, of payloads taken and of proofs given. Work on them counts as bytes too."""
    byte_rate: int = 128 * MIB
    client_waiting_bytes: int = 8 * MIB
    """Submissions that are being read or wait for the node, and answers that wait to be read."""
    waiting_bytes: int = 64 * MIB
    timeout: float = 10.0
    """Seconds for a client to send a request or to read on, and for a full node to take it."""

    def __attrs_post_init__(self) -> None:
        _check_numbers(self, "the gateway's ")


def _check_numbers(settings: Settings | GatewayLimits, owner: str) -> None:
    for field in attrs.fields(type(settings)):
        value, whole = getattr(settings, field.name), field.type is int
        if type(value) not in ((int,) if whole else (int, float)) or not 0 < value < math.inf:
            kind = "whole number" if whole else "number of seconds"
            raise ConfigError(f"{owner}{field.name} must be a positive {kind}, not {value!r}")
