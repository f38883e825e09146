"""The conformance check for transports: one named case for each promise of the contract."""

import os
import random
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import asynccontextmanager, contextmanager, suppress
from itertools import permutations
from typing import Generic, TypeVar

import attrs
import trio

from qofab._base.limits import KIB, MIB
from qofab._system.errors import first_error
from qofab._system.keygen import generate_cluster, generate_key, make_member
from qofab.cluster import Cluster, Member, NodeKey
from qofab.transports import Transport, free_addresses

MakeTransport = Callable[[Cluster, NodeKey], Transport]
R = TypeVar("R")


class Endpoint:
    """One transport, and each (sender, frame) that it has handed over."""

    def __init__(self, make: MakeTransport, cluster: Cluster, key: NodeKey) -> None:
        self.node = cluster.index(key)
        self.public_key = key.public_key
        self.transport = make(cluster, key)
        self.received: list[tuple[int, bytes]] = []

    def receive(self, sender: int, frame: bytes) -> None:
        if type(sender) is not int or type(frame) is not bytes:
            raise AssertionError(f"receive got {type(sender)} and {type(frame)}, not int and bytes")
        self.received.append((sender, frame))

    async def run(self, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        await self.transport.run(self.receive, task_status=task_status)
        await trio.lowlevel.checkpoint()
        raise AssertionError("run returned before it was cancelled")


class Rig:
    """A new cluster on free ports. Whatever must happen gets `patience` seconds."""

    def __init__(self, make: MakeTransport, patience: float, n: int = 3) -> None:
        self.make = make
        self.patience = patience
        addresses = free_addresses(n)
        self.cluster, self.keys = generate_cluster(n, addresses=addresses)

    def endpoint(self, node: int) -> Endpoint:
        return Endpoint(self.make, self.cluster, self.keys[node])

    @contextmanager
    def in_time(self, failure: str) -> Iterator[None]:
        with trio.move_on_after(self.patience) as scope:
            yield
        require(not scope.cancelled_caught, f"{failure} within {self.patience} s")

    @asynccontextmanager
    async def running(self, *endpoints: Endpoint) -> AsyncIterator[None]:
        async with trio.open_nursery() as nursery:
            for endpoint in endpoints:
                with self.in_time("run did not call task_status.started()"):
                    await nursery.start(endpoint.run)
            yield
            nursery.cancel_scope.cancel()

    async def deliver(self, source: Endpoint, target: Endpoint, *frames: bytes) -> None:
        """Send the frames again and again, ever more slowly, until all have arrived."""
        missing, seen, turn = dict.fromkeys(frames), len(target.received), 0
        with self.in_time(f"frames from node {source.node} did not reach node {target.node}"):
            while missing:
                if turn in (0, 10, 30) or turn % 100 == 0:
                    for frame in missing:
                        source.transport.send(target.node, frame)
                turn += 1
                await trio.sleep(0.005)
                arrived = target.received[seen:]
                seen += len(arrived)
                for _, frame in arrived:
                    missing.pop(frame, None)

    async def exchange(self, one: Endpoint, other: Endpoint, *frames: bytes) -> None:
        """Deliver the frames in both directions at once."""
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.deliver, one, other, *frames)
            nursery.start_soon(self.deliver, other, one, *frames)


class NamedCase(Generic[R]):
    """A coroutine function of a rig. Test runners show the case under its name."""

    def __init__(self, body: Callable[[R], Awaitable[None]]) -> None:
        self._body = body
        self.__name__ = body.__name__.lstrip("_")
        self.__doc__ = body.__doc__

    def __repr__(self) -> str:
        return self.__name__


class Case(NamedCase[Rig]):
    def __call__(self, make: MakeTransport, *, patience: float = 20.0) -> None:
        """Raise `AssertionError` if the transports from `make(cluster, key)` fail this case."""
        outcome: Future[None] = Future()

        def run() -> None:
            try:
                outcome.set_result(trio.run(self._body, Rig(make, patience)))
            except BaseException as error:
                outcome.set_exception(first_error(error))

        # In a thread, so that a transport that blocks or cannot be cancelled fails and ends.
        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        thread.join(5 * patience)
        require(outcome.done(), "the case hangs: the transport blocks, or ignores cancellation")
        outcome.result()


def require(condition: bool, failure: str) -> None:
    if not condition:
        raise AssertionError(failure)


_MOST_QUEUED_MIB = 64


async def _whole_frames(rig: Rig) -> None:
    """Frames of any content and of any size up to the limit arrive unchanged."""
    sizes = [1, 2, 3, 4, 5, 255, 256, 16 * KIB, 64 * KIB - 1, 64 * KIB, MIB, rig.cluster.max_frame]
    frames = [*map(random.Random(0).randbytes, sizes), b"\0" * 4, b"\xff" * 4, b"\r\n"]
    source, target = rig.endpoint(0), rig.endpoint(1)
    async with rig.running(source, target):
        try:
            await rig.deliver(source, target, *frames)
        finally:
            changed = [len(frame) for _, frame in target.received if frame not in frames]
            require(not changed, f"frames that nobody sent arrived, of {changed[:9]} bytes")


async def _true_senders(rig: Rig) -> None:
    """A frame arrives under the number of its sender, and only where it was sent."""
    endpoints = [rig.endpoint(node) for node in range(rig.cluster.n)]
    async with rig.running(*endpoints):
        for source, target in permutations(endpoints, 2):
            await rig.deliver(source, target, b"from %d to %d" % (source.node, target.node))
    for target in endpoints:
        for sender, frame in target.received:
            label = b"from %d to %d" % (sender, target.node)
            require(frame == label, f"the frame {frame!r} arrived as one {label.decode()}")


async def _impostor(rig: Rig) -> None:
    """Somebody who takes a member's number and address, but lacks its key, is not heard."""
    key = generate_key()
    absent, *others = rig.cluster.members
    forged = attrs.evolve(rig.cluster, members=[make_member(key, absent.address), *others])
    impostor, target, witness = Endpoint(rig.make, forged, key), rig.endpoint(1), rig.endpoint(2)
    async with rig.running(target, witness, impostor):
        for turn in range(20):
            impostor.transport.send(target.node, b"forged")
            await rig.deliver(witness, target, b"honest %d" % turn)
    heard = any(frame == b"forged" for _, frame in target.received)
    require(not heard, "a frame arrived from somebody who has no member's key")


async def _both_directions(rig: Rig) -> None:
    """Two nodes send each other more than a socket's buffers hold, at the same time."""
    one, other = rig.endpoint(0), rig.endpoint(1)
    async with rig.running(one, other):
        await rig.exchange(one, other, *(bytes([fill]) * (512 * KIB) for fill in range(12)))


async def _late_peer(rig: Rig) -> None:
    """Sending to a node that has not started does no harm, and it is reached once it starts."""
    early, late = rig.endpoint(0), rig.endpoint(1)
    early.transport.send(late.node, b"before run")
    async with rig.running(early):
        for _ in range(5):
            early.transport.send(late.node, b"too early")
            await trio.sleep(0.03)
        async with rig.running(late):
            await rig.exchange(early, late, b"at last")


async def _restarted_peer(rig: Rig) -> None:
    """A node that stops, and starts again as a new transport, is reached again."""
    steady = rig.endpoint(0)
    async with rig.running(steady):
        for life in range(3):
            restarted = rig.endpoint(1)
            async with rig.running(restarted):
                await rig.exchange(steady, restarted, b"life %d" % life)
            steady.transport.send(restarted.node, b"while it is down")


class _Stalling(Endpoint):
    """Runs in a thread of its own, all of which stands still from b"stall" until `resume`."""

    def __init__(self, rig: Rig, node: int) -> None:
        super().__init__(rig.make, rig.cluster, rig.keys[node])
        self._rig = rig
        self.resume, self.stop = threading.Event(), threading.Event()
        self.flood_bytes = 0

    def receive(self, sender: int, frame: bytes) -> None:
        if len(frame) == MIB:
            self.flood_bytes += len(frame)
        else:
            super().receive(sender, frame)
        if frame == b"stall":
            self.resume.wait(4 * self._rig.patience)

    async def run_until_stopped(self) -> None:
        async with self._rig.running(self):
            await trio.to_thread.run_sync(self.stop.wait, abandon_on_cancel=True)


async def _stalled_peer(rig: Rig) -> None:
    """A node that stops reading holds up no other, grows no queue, and is served again later."""
    source, healthy, stalled = rig.endpoint(0), rig.endpoint(1), _Stalling(rig, 2)
    async with rig.running(source, healthy), trio.open_nursery() as nursery:
        nursery.start_soon(trio.to_thread.run_sync, trio.run, stalled.run_until_stopped)
        try:
            await rig.deliver(source, stalled, b"stall")
            began, flood = time.monotonic(), bytes(MIB)
            for _ in range(2 * _MOST_QUEUED_MIB):
                source.transport.send(stalled.node, flood)
                await trio.sleep(0.001)
            require(time.monotonic() - began < 3 * rig.patience, "send waits for a stalled node")
            await rig.exchange(source, healthy, b"not held up")
            stalled.resume.set()
            await rig.deliver(source, stalled, b"after the stall")
        finally:
            stalled.resume.set()
            stalled.stop.set()
    require(
        stalled.flood_bytes <= _MOST_QUEUED_MIB * MIB,
        f"{stalled.flood_bytes // MIB} MiB were queued for a stalled node: "
        f"drop frames before there are {_MOST_QUEUED_MIB} MiB",
    )


async def _cancellation(rig: Rig) -> None:
    """`run` ends soon after it is cancelled: while it opens, and with frames still to send."""
    for delay in (0, 0.001, 0.01, 0.1):
        source, target = rig.endpoint(0), rig.endpoint(1)
        with trio.move_on_after(delay) as scope:
            async with rig.running(target, source):
                while True:
                    for node in (1, 2):
                        source.transport.send(node, bytes(MIB))
                    await trio.sleep(0.01)
        late = trio.current_time() - scope.deadline
        require(late < rig.patience / 4, f"run went on for {late:.1f} s after it was cancelled")


async def _clean_closing(rig: Rig) -> None:
    """After `run`, no descriptor stays open, nothing is received, and `send` does no harm."""
    steady, lives, counts = rig.endpoint(0), [], []
    for _ in range(3):
        one, other = rig.endpoint(1), rig.endpoint(2)
        async with rig.running(one, other):
            await rig.exchange(one, other, b"open")
        lives += [(one, len(one.received)), (other, len(other.received))]
        counts.append(_open_descriptors())
    require(not counts[0] < counts[1] < counts[2], f"open descriptors grow: {counts}")
    async with rig.running(steady):
        for closed, _ in lives:
            closed.transport.send(steady.node, b"from a closed transport")
            steady.transport.send(closed.node, b"to a closed transport")
        await trio.sleep(0.1)
    quiet = all(len(closed.received) == count for closed, count in lives)
    require(quiet, "receive was called after run had ended")


def _open_descriptors() -> int:
    with suppress(OSError):
        return len(os.listdir("/dev/fd"))
    return 0


TRANSPORT_CHECKS = (
    Case(_whole_frames),
    Case(_true_senders),
    Case(_impostor),
    Case(_both_directions),
    Case(_late_peer),
    Case(_restarted_peer),
    Case(_stalled_peer),
    Case(_cancellation),
    Case(_clean_closing),
)
"""Call each as `check(make)`, where `make(cluster, key)` returns a new transport."""


def _tell(rig: Rig, members: Sequence[Member | None], *endpoints: Endpoint, extra: int = 0) -> None:
    """Give the endpoints a new list, and with it their new numbers."""
    keys = [member and member.public_key for member in members]
    for endpoint in endpoints:
        set_members = getattr(endpoint.transport, "set_members", None)
        if set_members is None:
            raise AssertionError("the transport has no method set_members")
        set_members(tuple(members), rig.cluster.max_frame + extra)
        endpoint.node = keys.index(endpoint.public_key)


def _moved(member: Member) -> Member:
    return attrs.evolve(member, address=free_addresses(1)[0])


async def _new_numbers(rig: Rig) -> None:
    """After the members change places, frames go and arrive by the new numbers."""
    endpoints = first, second, third = [rig.endpoint(node) for node in range(3)]
    async with rig.running(*endpoints):
        await rig.exchange(first, second, b"before")
        _tell(rig, [*rig.cluster.members[1:], rig.cluster.members[0]], *endpoints)
        for source, target in (first, second), (second, third), (third, first):
            await rig.deliver(source, target, b"from %d" % source.node)
    for target in endpoints:
        for sender, frame in target.received:
            is_true = frame in (b"before", b"from %d" % sender)
            require(is_true, f"the frame {frame!r} arrived as one from {sender}")


async def _newcomer(rig: Rig) -> None:
    """A new key is heard once it is listed, and not before."""
    key = generate_key()
    members = [*rig.cluster.members, make_member(key, free_addresses(1)[0])]
    old, witness = rig.endpoint(0), rig.endpoint(1)
    new = Endpoint(rig.make, attrs.evolve(rig.cluster, members=members), key)
    async with rig.running(old, witness, new):
        for turn in range(10):
            new.transport.send(old.node, b"too early")
            await rig.deliver(witness, old, b"turn %d" % turn)
        require(all(sender == 1 for sender, _ in old.received), "a stranger's frame arrived")
        _tell(rig, members, old)
        await rig.exchange(old, new, b"welcome")
    require((3, b"welcome") in old.received, "the newcomer's frame arrived under another number")


async def _retired_key(rig: Rig) -> None:
    """A key that is no longer listed gets nothing and is not heard, even if it connects again."""
    stayer, retired, witness = [rig.endpoint(node) for node in range(3)]

    async def try_to_talk(outcast: Endpoint) -> None:
        for turn in range(20):
            outcast.transport.send(0, b"retired")
            for node in range(3):
                stayer.transport.send(node, b"secret")
            await rig.deliver(witness, stayer, b"turn %d" % turn)
        require(all(frame != b"secret" for _, frame in outcast.received), "a retired key is served")
        require(all(frame != b"retired" for _, frame in stayer.received), "a retired key is heard")

    async with rig.running(stayer, witness):
        async with rig.running(retired):
            await rig.exchange(stayer, retired, b"before")
            _tell(rig, [rig.cluster.members[0], None, rig.cluster.members[2]], stayer, witness)
            await try_to_talk(retired)
        async with rig.running(again := rig.endpoint(1)):
            await try_to_talk(again)


async def _new_key_at_an_old_address(rig: Rig) -> None:
    """A member is replaced in place."""
    stayer, lost = rig.endpoint(0), rig.endpoint(1)
    key, members = generate_key(), list(rig.cluster.members)
    members[1] = make_member(key, members[1].address)
    async with rig.running(stayer):
        async with rig.running(lost):
            await rig.exchange(stayer, lost, b"before")
        new = Endpoint(rig.make, attrs.evolve(rig.cluster, members=members), key)
        _tell(rig, [*members, rig.cluster.members[1]], stayer)
        async with rig.running(new):
            await rig.exchange(stayer, new, b"after")


async def _new_address(rig: Rig) -> None:
    """A node is reached at its new address, with no restart of either end."""
    mover, peer = rig.endpoint(0), rig.endpoint(1)
    members = [_moved(rig.cluster.members[0]), *rig.cluster.members[1:]]
    late = Endpoint(rig.make, attrs.evolve(rig.cluster, members=members), rig.keys[2])
    async with rig.running(mover, peer):
        await rig.exchange(mover, peer, b"before")
        _tell(rig, members, mover, peer)
        async with rig.running(late):
            await rig.exchange(mover, late, b"at the new address")
        await rig.exchange(mover, peer, b"after")


async def _two_addresses(rig: Rig) -> None:
    """A key that is listed twice is reached at the address that works."""
    steady, (first, second, third) = rig.endpoint(0), rig.cluster.members
    moved = _moved(second)
    mover = Endpoint(
        rig.make, attrs.evolve(rig.cluster, members=[first, moved, third]), rig.keys[1]
    )
    _tell(rig, [first, second, third, moved], steady)
    async with rig.running(steady, mover):
        await rig.exchange(steady, mover, b"found")
    require((1, b"found") in steady.received, "a frame arrived under its sender's second number")


async def _larger_frames(rig: Rig) -> None:
    """A raised limit holds on the links that are already open."""
    one, other = rig.endpoint(0), rig.endpoint(1)
    async with rig.running(one, other):
        await rig.exchange(one, other, b"before")
        _tell(rig, rig.cluster.members, one, other, extra=1000)
        await rig.deliver(one, other, bytes(rig.cluster.max_frame + 1000))


MEMBERSHIP_CHECKS = (
    Case(_new_numbers),
    Case(_newcomer),
    Case(_retired_key),
    Case(_new_key_at_an_old_address),
    Case(_new_address),
    Case(_two_addresses),
    Case(_larger_frames),
)
"""For a transport that has `set_members`. Call each like those of `TRANSPORT_CHECKS`."""
