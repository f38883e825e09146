"""Start the processes of one run, and sum up their reports."""

import math
import multiprocessing
import statistics
import time
from contextlib import ExitStack
from functools import partial
from itertools import combinations
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from qofab._bench import process
from qofab._bench.clients import STAMPS, seal_all
from qofab._bench.measure import LATENCY_BINS, NodeReport
from qofab._bench.plan import Plan
from qofab._system.files import save_cluster, save_key
from qofab._system.keygen import generate_cluster
from qofab.errors import QofabError
from qofab.transports import free_addresses

_TIME_TO_CONNECT = 0.7
_SLOWEST_RATE = 1000


@attrs.frozen
class Figures:
    payloads_a_second: float
    median_ms: float
    p99_ms: float
    cpu_us: float
    """For each payload, summed over the nodes and any process of clients."""
    node_cpu_us: float
    """For each payload, at one node."""
    cpu_verifications: float
    verification_us: float
    bytes_a_payload: float
    """In frames, all links together."""
    rounds_a_second: float
    peak_mb: float
    peak_mb_at_start: float
    displacement: float
    """How many places apart a payload is in two nodes' receive orders, on average."""


def run(plan: Plan, folder: Path) -> Figures:
    """Raises if the nodes disagree. Their files are left in the empty `folder`."""
    addresses = free_addresses(plan.nodes)
    # One epoch, since the unfair case replaces a part of the running one.
    cluster, keys = generate_cluster(
        plan.nodes, consensus=plan.consensus, addresses=addresses, epoch_heights=None
    )
    save_cluster(cluster, folder / "cluster.toml")
    for number, key in enumerate(keys):
        save_key(key, folder / f"node{number}.key")
    if plan.presealed:
        seal_all(plan, cluster, folder)
    reports = _reports(plan, folder)
    nodes, clients = reports[: plan.nodes - plan.down], reports[plan.nodes - plan.down :]
    _check_agreement(nodes)
    return _sum_up(nodes, clients)


def _reports(plan: Plan, folder: Path) -> list[NodeReport]:
    """Those of the nodes, and then that of the clients if they are a process of their own."""
    spawn = multiprocessing.get_context("spawn")
    stamps, pipes = spawn.RawArray("d", 2 * STAMPS), dict[Connection, str]()
    jobs = {
        f"node {number}": partial(process.main, plan, folder, number, stamps)
        for number in range(plan.nodes - plan.down)
    }
    if plan.gateways:
        from qofab._bench import outside

        jobs["the clients"] = partial(outside.main, plan, folder)
    with ExitStack() as stack:
        for name, job in jobs.items():
            pipe, theirs = spawn.Pipe()
            child = spawn.Process(target=job, args=(theirs,))
            child.start()
            stack.callback(_end, child)
            theirs.close()
            pipes[pipe] = name
        for pipe in pipes:
            stack.enter_context(pipe)
        gateways = [address for address in _hear_all(pipes, 60) if address]
        start = time.monotonic() + _TIME_TO_CONNECT
        for pipe in pipes:
            pipe.send((start, gateways))
        longest = max(plan.skip, plan.payloads) / min(plan.rate or _SLOWEST_RATE, _SLOWEST_RATE)
        if plan.presealed:
            longest = plan.envelopes * (plan.nodes**2 / _SLOWEST_RATE + 1 / (plan.rate or math.inf))
        return _hear_all(pipes, 60 + plan.warm_up + plan.seconds + longest)


def _hear_all(pipes: dict[Connection, str], timeout: float) -> list[Any]:
    deadline, heard = time.monotonic() + timeout, {}
    while waiting := [pipe for pipe in pipes if pipe not in heard]:
        ready = wait(waiting, deadline - time.monotonic())
        if not ready:
            raise QofabError(f"{pipes[waiting[0]]} did not finish in {timeout:.0f} s")
        pipe = next(pipe for pipe in waiting if pipe in ready)
        try:
            heard[pipe] = pipe.recv()
        except EOFError:
            raise QofabError(f"{pipes[pipe]} ended early") from None
        if isinstance(heard[pipe], QofabError):
            raise heard[pipe]
    return [heard[pipe] for pipe in pipes]


def _end(node: BaseProcess) -> None:
    node.join(5)
    node.kill()
    node.join()


def _check_agreement(reports: list[NodeReport]) -> None:
    height = min(max(report.digests) for report in reports)
    if len({report.digests.get(height) for report in reports}) != 1:
        raise QofabError(f"the nodes do not have the same digest at height {height}")


def _sum_up(reports: list[NodeReport], clients: list[NodeReport]) -> Figures:
    def growth(name: str, per: str, among: list[NodeReport] = reports) -> list[float]:
        return [
            (getattr(report.last, name) - getattr(report.first, name))
            / (getattr(report.last, per) - getattr(report.first, per))
            for report in among
        ]

    below = np.cumsum(sum(report.latencies for report in clients or reports))
    bins = np.searchsorted(below[:-2], [0.5 * below[-1], 0.99 * below[-1]])
    median, p99 = (1000 * LATENCY_BINS[bins]).tolist()
    cpu = sum(growth("cpu", "payloads", reports + clients))
    verification = statistics.mean(report.verification for report in reports)
    orders = [report.receive_order for report in reports]
    return Figures(
        payloads_a_second=statistics.median(growth("payloads", "time", clients or reports)),
        median_ms=median,
        p99_ms=p99,
        cpu_us=cpu * 1e6,
        node_cpu_us=statistics.mean(growth("cpu", "payloads")) * 1e6,
        cpu_verifications=cpu / verification,
        verification_us=verification * 1e6,
        bytes_a_payload=sum(growth("bytes_sent", "payloads")),
        rounds_a_second=statistics.median(growth("rounds", "time")),
        peak_mb=max(report.last.resident for report in reports) / 1e6,
        peak_mb_at_start=max(report.first.resident for report in reports) / 1e6,
        displacement=statistics.mean(
            [_displacement(*two) for two in combinations(orders, 2)] or [0]
        ),
    )


def _displacement(first: list[bytes], second: list[bytes]) -> float:
    shared = set(first).intersection(second)
    place = {id: index for index, id in enumerate(filter(shared.__contains__, first))}
    apart = [abs(place[id] - index) for index, id in enumerate(filter(shared.__contains__, second))]
    return sum(apart) / max(len(apart), 1)
