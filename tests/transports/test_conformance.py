"""The shipped transports pass every case, and each broken one fails the case that is about it."""

import functools
import os
import subprocess
import sys
import threading
from collections import defaultdict, deque

import pytest
import trio

from qofab.testing import MEMBERSHIP_CHECKS, TRANSPORT_CHECKS
from qofab.transports.memory import MemoryNetwork
from qofab.transports.tcp import TcpTransport
from qofab.transports.zeromq import ZmqTransport

CHECKS = {check.__name__: check for check in TRANSPORT_CHECKS + MEMBERSHIP_CHECKS}
network_of = functools.cache(MemoryNetwork)


def memory(cluster, key):
    return network_of(cluster).transport(key)


@pytest.mark.parametrize("check", TRANSPORT_CHECKS)
@pytest.mark.parametrize("make", [memory, TcpTransport, ZmqTransport])
def test_a_shipped_transport_passes(make, check):
    check(make)


def shared_memory(cluster, key):
    return network_of(None).transport(key, cluster)


@pytest.mark.parametrize("check", MEMBERSHIP_CHECKS)
@pytest.mark.parametrize("make", [shared_memory, TcpTransport, ZmqTransport])
def test_a_shipped_transport_follows_a_change_of_members(make, check):
    check(make)


class IgnoresChanges(TcpTransport):
    def set_members(self, members, max_frame):
        if not hasattr(self, "is_set"):
            super().set_members(members, max_frame)
        self.is_set = True


@pytest.mark.parametrize("check", MEMBERSHIP_CHECKS)
def test_a_transport_that_ignores_changes_fails_every_case_on_them(check):
    with pytest.raises(AssertionError, match=r"did not reach|arrived|retired"):
        check(IgnoresChanges, patience=0.4)


def test_a_transport_of_two_methods_is_told_what_it_lacks():
    with pytest.raises(AssertionError, match="no method set_members"):
        CHECKS["newcomer"](Wrapper)


class Wrapper:
    """A sound transport, for each of those below to break in one way."""

    def __init__(self, cluster, key):
        self.cluster, self.node, self.inner = cluster, cluster.index(key), memory(cluster, key)

    async def run(self, receive, *, task_status):
        await self.inner.run(receive, task_status=task_status)

    def send(self, to, frame):
        self.inner.send(to, frame)


class CutsTheLargestFrame(Wrapper):
    def send(self, to, frame):
        super().send(to, frame[: self.cluster.max_frame - 1])


class NamesTheWrongSender(Wrapper):
    async def run(self, receive, *, task_status):
        await super().run(lambda _, frame: receive(0, frame), task_status=task_status)


class SendsToEverybody(Wrapper):
    def send(self, to, frame):
        for node in range(self.cluster.n):
            super().send(node, frame)


listeners = {}


class TrustsAnybody(Wrapper):
    async def run(self, receive, *, task_status):
        listeners[self.cluster.members[self.node].address] = receive
        await super().run(receive, task_status=task_status)

    def send(self, to, frame):
        listeners[self.cluster.members[to].address](self.node, frame)


class DeafOnceItSends(Wrapper):
    has_sent = False

    async def run(self, receive, *, task_status):
        await super().run(lambda *got: self.has_sent or receive(*got), task_status=task_status)

    def send(self, to, frame):
        self.has_sent = True
        super().send(to, frame)


lives = defaultdict(int)


class KeepsItsFirstConnection(Wrapper):
    def __init__(self, cluster, key):
        super().__init__(cluster, key)
        self.first = {}

    async def run(self, receive, *, task_status):
        lives[self.cluster, self.node] += 1
        await super().run(receive, task_status=task_status)

    def send(self, to, frame):
        life = lives[self.cluster, to]
        if life and self.first.setdefault(to, life) == life:
            super().send(to, frame)


class DialsOnlyOnce(KeepsItsFirstConnection):
    def send(self, to, frame):
        self.first.setdefault(to, lives[self.cluster, to])
        super().send(to, frame)


backlogs = defaultdict(deque)


class QueuesWithoutLimit(Wrapper):
    def send(self, to, frame):
        backlogs[self.cluster, to].append((self.node, frame))

    async def run(self, receive, *, task_status):
        task_status.started()
        while True:
            await trio.sleep(0.001)
            while backlog := backlogs[self.cluster, self.node]:
                receive(*backlog.popleft())


class SharesOneQueue(QueuesWithoutLimit):
    def send(self, to, frame):
        if sum(len(backlogs[self.cluster, node]) for node in range(self.cluster.n)) < 16:
            super().send(to, frame)


class LingersWhenCancelled(Wrapper):
    async def run(self, receive, *, task_status):
        try:
            await super().run(receive, task_status=task_status)
        finally:
            with trio.CancelScope(shield=True):
                await trio.sleep(0.3)


class ReturnsAtOnce(Wrapper):
    async def run(self, receive, *, task_status):
        task_status.started()


@pytest.mark.parametrize(
    ("broken", "case", "complaint"),
    [
        (CutsTheLargestFrame, "whole_frames", "that nobody sent"),
        (NamesTheWrongSender, "true_senders", "b'from 1 to 0' arrived as one from 0 to 0"),
        (SendsToEverybody, "true_senders", "arrived as one from"),
        (TrustsAnybody, "impostor", "no member's key"),
        (DeafOnceItSends, "both_directions", "did not reach"),
        (DialsOnlyOnce, "late_peer", "from node 0 did not reach node 1"),
        (KeepsItsFirstConnection, "restarted_peer", "from node 0 did not reach node 1"),
        (QueuesWithoutLimit, "stalled_peer", "128 MiB were queued"),
        (SharesOneQueue, "stalled_peer", "from node . did not reach node [01]"),
        (LingersWhenCancelled, "cancellation", "after it was cancelled"),
        (ReturnsAtOnce, "true_senders", "returned before it was cancelled"),
    ],
)
def test_a_broken_transport_fails_its_case(broken, case, complaint):
    waits_in_vain = any(word in complaint for word in ("reach", "nobody", "after it"))
    with pytest.raises(AssertionError, match=complaint):
        CHECKS[case](broken, patience=1.0 if waits_in_vain else 20.0)


def test_a_leaked_descriptor_fails_clean_closing():
    leaked = []

    class Leaks(Wrapper):
        async def run(self, receive, *, task_status):
            leaked.append(os.open(os.devnull, os.O_RDONLY))
            await super().run(receive, task_status=task_status)

    with pytest.raises(AssertionError, match="descriptors grow"):
        CHECKS["clean_closing"](Leaks)
    for descriptor in leaked:
        os.close(descriptor)


def test_receiving_after_the_end_fails_clean_closing():
    with pytest.raises(AssertionError, match="after run had ended"):
        CHECKS["clean_closing"](TrustsAnybody)


def test_a_transport_that_blocks_fails_and_does_not_hang_the_tests():
    release = threading.Event()

    class Blocks(Wrapper):
        def send(self, to, frame):
            release.wait(30)
            raise OSError

    with pytest.raises(AssertionError, match="hangs"):
        CHECKS["late_peer"](Blocks, patience=0.02)
    release.set()


def test_only_the_zeromq_transport_needs_pyzmq_and_nothing_needs_pytest():
    script = """
import sys
sys.modules["zmq"] = sys.modules["pytest"] = None
import qofab.testing, qofab.transports.tcp
try:
    import qofab.transports.zeromq
except ImportError as error:
    print(isinstance(error, qofab.errors.TransportError), error)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert output.startswith("True") and "pip install 'qofab[zmq]'" in output
