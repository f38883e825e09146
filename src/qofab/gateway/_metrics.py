"""The node's statistics and the gateway's counts, for Prometheus."""

from collections.abc import Callable, Collection, Iterator

import attrs
from prometheus_client import CollectorRegistry, Counter
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from qofab._kernel.statistics import PeerStatistics, Statistics
from qofab.gateway._quotas import Accounts

_PEER_COUNTERS = ("frames_", "bytes_", "faults", "unknown_frames")


class Metrics(Collector):
    """Each gateway has a registry of its own, so that several can share a process."""

    def __init__(self, statistics: Callable[[], Statistics], accounts: Accounts) -> None:
        self._statistics = statistics
        self._accounts = accounts
        self.registry = CollectorRegistry()
        self.registry.register(self)
        self.refusals = self._counter("refusals", "Requests that were turned down", "cause")
        self._payloads = self._counter("payloads", "Payloads that clients submitted", "outcome")
        self._taken = self._payloads.labels("taken")

    def _counter(self, name: str, text: str, label: str) -> Counter:
        return Counter(f"qofab_gateway_{name}", text, [label], registry=self.registry)

    def count_payloads(self, submitted: int, reasons: Collection[str]) -> None:
        self._taken.inc(submitted - len(reasons))
        for reason in reasons:
            self._payloads.labels(reason).inc()

    def collect(self) -> Iterator[Metric]:
        statistics, total = self._statistics(), self._accounts.total
        for name, value in attrs.asdict(statistics, recurse=False).items():
            if isinstance(value, int | float):
                yield GaugeMetricFamily(f"qofab_{name}", f"Statistics.{name}", value)
        yield GaugeMetricFamily("qofab_paused", "Paused lists", len(statistics.paused))
        for name in list(attrs.fields_dict(PeerStatistics))[1:]:
            kind = CounterMetricFamily if name.startswith(_PEER_COUNTERS) else GaugeMetricFamily
            family = kind(f"qofab_peer_{name}", f"PeerStatistics.{name}", labels=["peer"])
            for peer in statistics.peers:
                if isinstance(value := getattr(peer, name), int | float):
                    family.add_metric([str(peer.node)], value)
            yield family
        for name, count in total.open.items():
            yield GaugeMetricFamily(f"qofab_gateway_{name}", f"Open {name}", count)
        yield GaugeMetricFamily("qofab_gateway_waiting_bytes", "Waiting submissions", total.waiting)
