"""The conformance check for transports: one named case for each promise of the contract."""

import os
import random
import threading
import time
from contextlib import suppress
from itertools import permutations

import attrs
import trio

from qofab._base.limits import KIB, MIB
from qofab._system.keygen import generate_key, make_member
from qofab.testing._transport_rig import Case, Endpoint, Rig, require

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
