"""What each client uses. Everything counts against its own limit and against the total."""

import ipaddress
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager

import anyio

from qofab._base.limits import KIB
from qofab._base.settings import GatewayLimits
from qofab.errors import ConfigError
from qofab.gateway._http import Refusal

SMALL = 32 * KIB
"""A message of this size never waits for the total of memory, so wallets pass when it is used up.

A connection holds only a few such messages at once.
"""

_BURST = 1.0
"""A rate that went unused may be made up for, by this many seconds' worth at once."""

_REMEMBERED = 4096
"""Clients whose rates are remembered while they have no connection."""

_POLL_SECONDS = 0.02


class Budget:
    """Something scarce that clients claim and give back, such as memory.

    Of those who wait, the client that holds least goes first. The last quarter is for clients that
    hold nothing, so that a newcomer seldom waits at all. A claim that is alone always fits.
    """

    def __init__(self, each: float, total: float, *, exempt: int = 0) -> None:
        self.each, self.total, self._exempt = each, total, exempt
        self.used = 0
        self._held: dict[Account, int] = {}
        self._waiting: dict[Account, deque[tuple[Claim, int, anyio.Event]]] = {}

    def fits_client(self, claim: "Claim", size: int) -> bool:
        others = self._held.get(claim.account, 0) - claim.size
        return not others or others + size <= self.each

    def _fits(self, claim: "Claim", size: int) -> bool:
        others, is_first = self.used - claim.size, self._held.get(claim.account, 0) == claim.size
        room = self.total if is_first else 0.75 * self.total
        in_total = size <= self._exempt or not others or others + size <= room
        return in_total and self.fits_client(claim, size)

    def set(self, claim: "Claim", size: int) -> None:
        """Whether it fits or not."""
        growth, claim.size = size - claim.size, size
        self.used += growth
        if held := self._held.pop(claim.account, 0) + growth:
            self._held[claim.account] = held
        if growth < 0 and self._waiting:
            self._grant()

    def try_set(self, claim: "Claim", size: int) -> bool:
        overtakes = size > self._exempt and claim.account in self._waiting
        if size > claim.size and (overtakes or not self._fits(claim, size)):
            return False
        self.set(claim, size)
        return True

    async def wait(
        self, claim: "Claim", size: int, poll: Callable[[], Awaitable[None]] | None
    ) -> None:
        entry = claim, size, (granted := anyio.Event())
        self._waiting.setdefault(claim.account, deque()).append(entry)
        try:
            while poll and not granted.is_set():
                await poll()
                with anyio.move_on_after(_POLL_SECONDS):
                    await granted.wait()
            await granted.wait()
        finally:
            if not granted.is_set():
                self._waiting[claim.account].remove(entry)
                if not self._waiting[claim.account]:
                    del self._waiting[claim.account]
                self._grant()

    def _grant(self) -> None:
        while ready := [who for who, queue in self._waiting.items() if self._fits(*queue[0][:2])]:
            account = min(ready, key=lambda each: self._held.get(each, 0))
            queue = self._waiting.pop(account)
            claim, size, granted = queue.popleft()
            if queue:
                self._waiting[account] = queue  # At the back, so that equals take turns.
            self.set(claim, size)
            granted.set()


class Claim:
    """A client's part of a pool. It starts empty, and is given back at the end of its block."""

    def __init__(self, pool: Budget, account: "Account") -> None:
        self.pool, self.account, self.size = pool, account, 0

    def __enter__(self) -> "Claim":
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def release(self) -> None:
        self.pool.set(self, 0)

    async def resize(self, size: int, poll: Callable[[], Awaitable[None]] | None = None) -> None:
        """Wait until `size` fits. `poll` is called meanwhile, and may release other claims."""
        if not self.pool.try_set(self, size):
            await self.pool.wait(self, size, poll)

    def resize_or_refuse(self, size: int) -> None:
        if not self.pool.try_set(self, size):
            own = not self.pool.fits_client(self, size)
            raise _over(own, self.pool.each if own else self.pool.total, "bytes waiting")


def _over(own: bool, limit: float, what: str) -> Refusal:
    if own:
        return Refusal("over limit", f"one client may have {limit} {what}")
    return Refusal("busy", f"all clients together may have {limit} {what}")


class _Rate:
    """A token bucket, kept as the time at which all that was spent will have been earned."""

    def __init__(self, rate: int) -> None:
        self.rate = rate
        self.paid_at = -math.inf

    def spend(self, amount: float, now: float) -> float:
        """Returns the part of `amount` that will have been earned within a burst from now."""
        start = max(self.paid_at, now - _BURST)
        self.paid_at = start + amount / self.rate
        return min(amount, max(now + _BURST - start, 0) * self.rate)


class _Quota:
    def __init__(self, connections: int, request_rate: int, byte_rate: int) -> None:
        self.most_open = connections
        self.open = {"connections": 0, "requests": 0, "probes": 0}
        self.requests, self.bytes = _Rate(request_rate), _Rate(byte_rate)

    def spend(self, requests: float, size: float, now: float) -> tuple[float, float]:
        return self.requests.spend(requests, now), self.bytes.spend(size, now)


class Account:
    """One client's use of the gateway."""

    def __init__(self, own: _Quota, total: _Quota, memory: Budget) -> None:
        self._own, self._quotas, self._memory = own, (own, total), memory

    @property
    def idle(self) -> bool:
        return not any(self._own.open.values())

    def memory(self) -> Claim:
        return Claim(self._memory, self)

    @contextmanager
    def opened(self, what: str) -> Iterator[None]:
        """Count one of "connections", which only our own server sees, "requests" or "probes"."""
        for quota in self._quotas:
            if quota.open[what] >= quota.most_open:
                raise _over(quota is self._own, quota.most_open, f"{what} open")
        for quota in self._quotas:
            quota.open[what] += 1
        try:
            yield
        finally:
            for quota in self._quotas:
                quota.open[what] -= 1

    async def pay(self, requests: float = 0, size: int = 0, patience: float = math.inf) -> None:
        """Wait until earlier use is paid off, or refuse if that takes longer than `patience`.

        The total is charged only after the client's own wait, so one client cannot run it up.
        """
        for quota in self._quotas:
            now, slowest = time.monotonic(), quota.requests
            if quota.bytes.paid_at > slowest.paid_at:
                slowest = quota.bytes
            if (delay := slowest.paid_at - now) > patience:
                unit = "bytes" if slowest is quota.bytes else "requests"
                raise _over(quota is self._own, slowest.rate, f"{unit} a second")
            quota.spend(requests, size, now)
            if delay > 0:
                await anyio.sleep(delay)

    def spend(self, requests: float = 0, size: int = 0) -> None:
        """For a cost that shows only afterwards. A long debt is the client's alone to wait off."""
        now, (own, total) = time.monotonic(), self._quotas
        total.spend(*own.spend(requests, size, now), now)


class Accounts:
    """A client is an address. A trusted proxy names the client in `X-Forwarded-For`."""

    def __init__(self, limits: GatewayLimits, proxies: Iterable[str] = ()) -> None:
        self._limits = limits
        self._proxies = parse_proxies(proxies)
        self._accounts: dict[str, Account] = {}
        self.total = _Quota(limits.connections, limits.request_rate, limits.byte_rate)
        self.memory = Budget(limits.client_waiting_bytes, limits.waiting_bytes, exempt=SMALL)
        wide = _Quota(limits.connections, limits.request_rate, limits.byte_rate)
        self._proxied = Account(wide, self.total, self.memory)

    def of_connection(self, peer: str) -> Account:
        """A proxy's connections are those of many clients, so only the totals bound them."""
        return self._proxied if self.is_proxy(peer) else self.of(peer)

    def of(self, peer: str, forwarded_for: str = "") -> Account:
        """Each proxy appends the address that called it. What stands before that is hearsay."""
        hops = forwarded_for.split(",")
        while hops and self.is_proxy(peer) and (named := _address(hops.pop().strip())):
            peer = str(named)
        if ":" in peer and (address := _address(peer)):  # One IPv6 address comes with its /64.
            peer = str(address) if address.version == 4 else address.packed[:8].hex(":", 2)
        if peer not in self._accounts:
            limits = self._limits
            if len(self._accounts) >= _REMEMBERED + 2 * limits.connections:
                self._accounts = {who: old for who, old in self._accounts.items() if not old.idle}
            own = _Quota(
                limits.client_connections, limits.client_request_rate, limits.client_byte_rate
            )
            self._accounts[peer] = Account(own, self.total, self.memory)
        return self._accounts[peer]

    def is_proxy(self, peer: str) -> bool:
        address = _address(peer) if self._proxies else None
        return address is not None and any(address in network for network in self._proxies)


def parse_proxies(proxies: Iterable[str]) -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
    try:
        return [*map(ipaddress.ip_network, [proxies] if isinstance(proxies, str) else proxies)]
    except (ValueError, TypeError) as error:
        raise ConfigError(f"a proxy is an IP address, or a network: {error}") from None


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        address = ipaddress.ip_address(text)
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
