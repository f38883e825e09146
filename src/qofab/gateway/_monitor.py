"""The node's statistics and the gateway's counts, as JSON and for Prometheus."""

from collections import Counter
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, get_args

import attrs
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from qofab._host.health import Health
from qofab._kernel.statistics import PeerStatistics, Standing, Statistics
from qofab.gateway._quotas import Accounts

_PEER_COUNTERS = ("frames_", "bytes_", "faults")


def _is_secret(name: str) -> bool:
    """On a quiet node, any count of bytes moves by the size of the payload that has just come."""
    return "bytes" in name


def status_fields(statistics: Statistics, public: bool) -> dict[str, Any]:
    """Of `paused` there are only the nodes, since a reason may quote an undelivered payload."""
    fields = attrs.asdict(statistics, filter=lambda at, _: not (public and _is_secret(at.name)))
    return fields | {"paused": [pause.node for pause in statistics.paused]}


class Metrics:
    def __init__(
        self, statistics: Callable[[], Statistics], health: Callable[[], Health], accounts: Accounts
    ) -> None:
        self._statistics, self._health, self._accounts = statistics, health, accounts
        self.refusals = Counter[str]()
        self.payloads = Counter(taken=0)

    def text(self, public: bool) -> bytes:
        families = [each for each in self._families() if not (public and _is_secret(each.name))]
        return generate_latest(SimpleNamespace(collect=lambda: families))

    def _families(self) -> Iterator[Metric]:
        statistics = self._statistics()
        numbers = attrs.asdict(statistics, recurse=False) | attrs.asdict(self._health())
        for name, value in (numbers | {"paused": len(statistics.paused)}).items():
            if isinstance(value, int | float):
                yield GaugeMetricFamily(f"qofab_{name}", f"The node's {name}", value)
        standings = {each: each == statistics.standing for each in get_args(Standing)}
        yield _labelled(GaugeMetricFamily, "standing", "standing", standings)
        for name in list(attrs.fields_dict(PeerStatistics))[1:]:
            kind = CounterMetricFamily if name.startswith(_PEER_COUNTERS) else GaugeMetricFamily
            values = {str(peer.node): getattr(peer, name) for peer in statistics.peers}
            yield _labelled(kind, f"peer_{name}", "peer", values)
        counts = self._accounts.total.open | {"waiting_bytes": self._accounts.memory.used}
        for name, count in counts.items():
            yield GaugeMetricFamily(f"qofab_gateway_{name}", f"The clients' {name}", count)
        yield _labelled(CounterMetricFamily, "gateway_refusals", "cause", self.refusals)
        yield _labelled(CounterMetricFamily, "gateway_payloads", "outcome", self.payloads)


def _labelled(
    kind: type[GaugeMetricFamily | CounterMetricFamily], name: str, by: str, values: dict[str, Any]
) -> Metric:
    family = kind(f"qofab_{name}", f"{name}, by {by}", labels=[by])
    for label, value in values.items():
        if isinstance(value, int | float):
            family.add_metric([label], value)
    return family
