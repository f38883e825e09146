"""What one run measures."""

import math

import attrs

from qofab._base.limits import MIB
from qofab._base.parameters import check_size
from qofab.errors import ConfigError

_ENVELOPES = 10_000
_ENVELOPE_BYTES = 64 * MIB

_RANGES = {
    "size": (8, MIB),
    "rate": (0, 10**7),
    "opening_threads": (0, 256),
    "window": (1, 10**6),
    "wallets": (0, 400),
    "clients": (1, 1000),
    "burst": (1, 1000),
    "gather": (0, 1),
    "seconds": (0.1, 3600),
    "warm_up": (0, 3600),
    "skip": (0, math.inf),
    "payloads": (0, math.inf),
}


@attrs.frozen(kw_only=True)
class Plan:
    nodes: int = 4
    down: int = 0
    transport: str = "tcp"
    store: str = "memory"
    consensus: str = "pbft"
    fair: bool = True
    gateways: bool = False
    """Whether the clients are a process of their own, and wait for verified receipts."""
    results: bool = False
    """With gateways: the nodes run an application that does no work, and prove its results."""
    wallets: int = 0
    """With gateways: so many separate wallets at once, in place of one shared `Client`."""
    over: str = "http"
    """How those wallets call, from `wallets.WAYS`."""
    sealed: bool = False
    opening_threads: int | None = None
    size: int = 250
    rate: float = 0
    """Payloads a second. With 0 the clients keep `window` payloads under way."""
    window: int = 8000
    clients: int = 8
    burst: int = 16
    """Payloads that a client sends at a time."""
    gather: float = 0.003
    """At a fixed rate, a node submits what has arrived at most this often. The wait is latency."""
    warm_up: float = 2
    skip: int = 0
    """The measurement starts after the warm-up and after this many payloads."""
    seconds: float = 5
    payloads: int = 0
    """It ends after `seconds`, and once this many payloads are delivered in all."""

    def __attrs_post_init__(self) -> None:
        check_size(self.nodes)
        for name, (least, most) in (_RANGES | {"down": (0, (self.nodes - 1) // 3)}).items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise ConfigError(f"{name} must be from {least} to {most}, not {value}")
        if self.window < 2 * self.clients * self.burst:
            raise ConfigError("window must be at least twice clients times burst")
        if self.results and self.wallets:
            raise ConfigError("results are measured with one shared client: leave out wallets")
        if self.wallets and (self.rate or not self.gateways):
            raise ConfigError("wallets go through the gateways, at full load: leave out rate")

    @property
    def presealed(self) -> bool:
        """Such a run is measured from its start until all of its `envelopes` are opened."""
        return self.sealed and not self.gateways

    @property
    def envelopes(self) -> int:
        """`payloads`, or enough for a steady figure, in whole bursts."""
        count = self.payloads or min(_ENVELOPES, max(_ENVELOPE_BYTES // self.size, 1))
        return math.ceil(count / self.burst) * self.burst
