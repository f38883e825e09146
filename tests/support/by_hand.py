"""Machines joined by a queue, with timers that fire only when a test says so."""

from collections import deque

import qofab
from qofab.events import Deliver, Persist, Received, Send, SetTimer, Start, Submit, TimerFired
from qofab.storage import MemoryStore


class Ring:
    def __init__(self, n=4, machine=qofab.Replica, validate=None, settings=None, **cluster):
        self.cluster, self.keys = qofab.generate_cluster(n, seed=1, **cluster)
        self.stores = [MemoryStore() for _ in range(n)]
        self.make = lambda i: machine(
            self.cluster, self.keys[i], self.stores[i], validate, settings=settings
        )
        self.machines = [self.make(node) for node in range(n)]
        self.effects = [[] for _ in range(n)]
        self.timers = [{} for _ in range(n)]
        self.frames = deque()
        self.carried = []
        self.blocked = lambda sender, to, frame: False
        for node in range(n):
            self.feed(node, Start())
        self.flow()

    def feed(self, node, event):
        effects = self.machines[node].handle(event)
        for effect in effects:
            if isinstance(effect, Persist):
                self.stores[node].write(effect)
            elif isinstance(effect, Send):
                self.frames += [(node, to, effect.frame) for to in effect.to]
            elif isinstance(effect, SetTimer):
                self.timers[node][effect.timer] = effect.delay
        self.effects[node] += effects
        return effects

    def flow(self):
        while self.frames:
            sender, to, frame = self.frames.popleft()
            if not self.blocked(sender, to, frame):
                self.carried.append((sender, to, frame))
                self.feed(to, Received(sender, frame))

    def submit(self, *payloads, to=None):
        for node in range(self.cluster.n) if to is None else to:
            self.feed(node, Submit(payloads))
        self.flow()

    def tick(self, times=1):
        for _ in range(times):
            for node, timers in enumerate(self.timers):
                for timer in list(timers):
                    del timers[timer]
                    self.feed(node, TimerFired(timer))
            self.flow()

    def restart(self, node):
        self.machines[node], self.timers[node] = self.make(node), {}
        return self.feed(node, Start())

    def of(self, node, kind):
        return [effect for effect in self.effects[node] if isinstance(effect, kind)]

    def delivered(self, node):
        return [payload for delivery in self.of(node, Deliver) for payload in delivery.payloads]
