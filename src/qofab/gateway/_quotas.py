"""Counting what each client uses. Everything counts against its own quota and against the total."""

import ipaddress
import math
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import anyio

from qofab._base.gateway_limits import GatewayLimits
from qofab.client._signal import Signal
from qofab.gateway._refusal import Refusal

_BURST = 1.0
"""A rate that went unused may be made up for, by this many seconds' worth at once."""

_REMEMBERED = 4096
"""Clients whose rates are remembered while they have no connection."""

_QUEUED = 2
"""One client's batches, or old blocks, in the node's queue. That is in order, so all take turns."""


class _Rate:
    """A token bucket, kept as the time at which all that was spent will have been earned."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self._paid_at = -math.inf

    def delay(self) -> float:
        return self._paid_at - time.monotonic()

    def spend(self, amount: int) -> None:
        self._paid_at = max(self._paid_at, time.monotonic() - _BURST) + amount / self.rate


class _Quota:
    def __init__(self, limits: GatewayLimits, prefix: str) -> None:
        self.requests = _Rate(getattr(limits, f"{prefix}request_rate"))
        self.bytes = _Rate(getattr(limits, f"{prefix}byte_rate"))
        self.most_connections: int = getattr(limits, f"{prefix}connections")
        self.most_waiting: int = getattr(limits, f"{prefix}waiting_bytes")
        self.open = {"connections": 0, "requests": 0}
        self.waiting = 0
        self._own = bool(prefix)

    def fits(self, size: int) -> bool:
        return not self.waiting or self.waiting + size <= self.most_waiting

    def refusal(self, limit: int, what: str) -> Refusal:
        if self._own:
            return Refusal("over limit", f"one client may have {limit} {what}")
        return Refusal("busy", f"all clients together may have {limit} {what}")


class Account:
    """One client's use of the gateway."""

    def __init__(self, limits: GatewayLimits, total: _Quota, freed: Signal) -> None:
        self._quotas = _Quota(limits, "client_"), total
        self._freed = freed
        self.submitting = anyio.Semaphore(_QUEUED, fast_acquire=True)
        self.reading = anyio.Semaphore(_QUEUED, fast_acquire=True)

    @property
    def idle(self) -> bool:
        return not any(self._quotas[0].open.values())

    @contextmanager
    def opened(self, what: str) -> Iterator[None]:
        """Count one of "connections", which only our own server sees, or of "requests"."""
        for quota in self._quotas:
            if quota.open[what] >= quota.most_connections:
                raise quota.refusal(quota.most_connections, f"{what} open")
        for quota in self._quotas:
            quota.open[what] += 1
        try:
            yield
        finally:
            for quota in self._quotas:
                quota.open[what] -= 1

    async def pay(self, requests: int = 0, size: int = 0, patience: float = math.inf) -> None:
        """Wait until earlier use is paid off, or refuse if that takes longer than `patience`."""
        delay = 0.0
        for quota in self._quotas:
            for rate, unit in (quota.requests, "requests"), (quota.bytes, "bytes"):
                if (delay := max(delay, rate.delay())) > patience:
                    raise quota.refusal(rate.rate, f"{unit} a second")
        self.spend(requests, size)
        if delay > 0:
            await anyio.sleep(delay)

    def spend(self, requests: int = 0, size: int = 0) -> None:
        for quota in self._quotas:
            quota.requests.spend(requests)
            quota.bytes.spend(size)

    @asynccontextmanager
    async def holding(self, size: int, *, wait: bool) -> AsyncIterator[None]:
        """Count `size` bytes as waiting. If they do not fit, wait until they do, or refuse."""
        while full := [quota for quota in self._quotas if not quota.fits(size)]:
            if not wait:
                raise full[0].refusal(full[0].most_waiting, "bytes waiting")
            await self._freed.wait()
        for quota in self._quotas:
            quota.waiting += size
        try:
            yield
        finally:
            for quota in self._quotas:
                quota.waiting -= size
            self._freed.notify()


class Accounts:
    def __init__(self, limits: GatewayLimits) -> None:
        self._limits = limits
        self._accounts: dict[str, Account] = {}
        self._freed = Signal()
        self.total = _Quota(limits, "")

    def of(self, host: str | None) -> Account:
        client = _client_of(host or "")
        if len(self._accounts) >= _REMEMBERED + 2 * self._limits.connections:
            self._accounts = {name: each for name, each in self._accounts.items() if not each.idle}
        if client not in self._accounts:
            self._accounts[client] = Account(self._limits, self.total, self._freed)
        return self._accounts[client]


def _client_of(host: str) -> str:
    """Whoever has one IPv6 address usually has a whole /64."""
    if ":" not in host:
        return host
    try:
        address = ipaddress.IPv6Address(host)
    except ValueError:
        return host
    return str(address.ipv4_mapped or address.packed[:8].hex(":", 2))
