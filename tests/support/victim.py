"""A replica in mid-round, and the frames with which a faulty member can attack it."""

import copy
import functools
import tracemalloc

from forgery import Member

import qofab
from qofab._kernel.wire import BadFrameError, from_frame
from qofab.events import Fault, Persist, Received, Start, Submit, TimerFired
from qofab.testing import Simulator
from qofab.testing.clients import partial_client

PROTOCOLS = ("pbft", "async", "host")
FAULTY = 1


@functools.cache
def recording(consensus):
    """A troubled run, which has every kind of message. Node 0's store is copied now and then."""
    frames, stores = [], []

    def record(packet):
        if (packet.sender, packet.to) == (FAULTY, 0):
            frames.append(packet.frame)
            if len(frames) % 10 == 1:
                stores.append((len(frames) - 1, copy.deepcopy(sim.store(0))))
        return packet.delay

    settings = qofab.Settings(view_timeout=0.2)
    sim = Simulator(seed=2, consensus=consensus, loss=0.3, settings=settings, scheduler=record)
    partial_client(sim, 12, rate=2)
    sim.settle()
    return sim.cluster, sim.keys, frames, stores


class Victim:
    """Node 0, as it was at some moment of the recording."""

    def __init__(self, consensus, moment):
        self.cluster, keys, frames, stores = recording(consensus)
        position, store = stores[moment % len(stores)]
        self.frames = frames[max(position - 10, 0) : position + 30]
        self.faulty = Member(self.cluster, keys[FAULTY])
        self._store = copy.deepcopy(store)
        self._replica = qofab.Replica(self.cluster, keys[0], self._store, probation=False)
        self._handle(Start())
        self._handle(Submit([b"pending"]))

    def signed(self, frame):
        """The frame under a good signature, if it is a message that has one."""
        try:
            content = from_frame(self.cluster, frame)
        except BadFrameError:
            return frame
        if not hasattr(content, "signature"):
            return frame
        return self.faulty.says(self.faulty.signed(content)).frame

    def receive(self, frame, *, measure=False):
        """Nothing may raise, and only the sender may be blamed."""
        if measure:
            tracemalloc.start()
        effects = self._handle(Received(FAULTY, frame))
        if measure:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 300_000 + 30 * len(frame)
        assert all(effect.node == FAULTY for effect in effects if isinstance(effect, Fault))
        return effects

    def fire_timers(self):
        for timer in ("resend", "resend", "bodies", f"ask list {FAULTY}", "view"):
            self._handle(TimerFired(timer))

    def _handle(self, event):
        effects = self._replica.handle(event)
        if effects and isinstance(effects[0], Persist):
            self._store.write(effects[0])
        return effects
