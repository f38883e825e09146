"""`Vbc` machines on a network that the test controls, with the pen of any member at hand."""

import functools
from random import Random

import attrs

import qofab
from qofab._kernel.signing import Signer, certificate_of
from qofab._kernel.wire import from_frame, to_frame
from qofab.events import Fault, Halt, Persist, Propose, Received, Send, SetTimer, Start, TimerFired
from qofab.storage import MemoryStore
from qofab.vbc import Decided, Vbc, verify_decision

PROTOCOLS = ["pbft", "async"]


@functools.cache
def cluster_of(consensus, n, f=None, seed=0):
    return qofab.generate_cluster(n, f, consensus=consensus, seed=seed)


def is_valid(round, value):
    return value.startswith(b"%d:" % round)


class Process:
    """One machine. It proposes `round:name` in each round up to `net.rounds`."""

    def __init__(self, net, node, name=None):
        self.net, self.node, self.name = net, node, name or f"node {node}"
        self.store, self.decided = MemoryStore(), {}
        self.effects_to_live = None
        self.start()

    def start(self):
        self.vbc = Vbc(self.net.cluster, self.net.keys[self.node], self.store, is_valid)
        self.timers, self.proposed = {}, 0
        self.handle(Start())

    def restart(self):
        """It comes back with other values to propose."""
        self.name += "'"
        self.effects_to_live = None
        self.start()
        self.decided = {round: self.vbc.decided(round).value for round in range(1, self.vbc.round)}

    def propose(self):
        while self.proposed < self.vbc.round <= self.net.rounds:
            self.proposed = self.vbc.round
            self.handle(Propose(self.proposed, f"{self.proposed}:{self.name}".encode()))

    def handle(self, event):
        for effect in self.vbc.handle(event):
            if self.effects_to_live == 0:
                return self.restart()
            if self.effects_to_live:
                self.effects_to_live -= 1
            if isinstance(effect, Persist):
                self.store.write(effect)
            elif isinstance(effect, SetTimer):
                self.timers[effect.timer] = self.net.now + effect.delay
            elif isinstance(effect, Decided):
                self.decided[effect.round] = effect.value
            self.net.observe(self, effect)
        return None


class Net:
    """Frames take no time and arrive in a random order. Time passes only when none is left.

    No process runs for the `faulty` nodes unless the test adds one. Throughout, the correct nodes
    must agree on valid, certified values, sign once a slot, and blame no correct node.
    """

    def __init__(self, consensus, n=4, *, f=None, faulty=(), seed=0, rounds=1, cluster=None):
        self.cluster, self.keys = cluster or cluster_of(consensus, n, f, seed)
        self.correct = [node for node in range(n) if node not in faulty]
        self.random, self.now, self.rounds = Random(seed), 0.0, rounds
        self.passes = lambda sender, to, message: True
        """Whether a message from the process `sender` reaches the process `to`, or is lost."""
        self.flight, self.sent, self.faults, self.decisions = [], [], [], {}
        self._signed = {}
        self.processes = []
        self.processes += [Process(self, node) for node in self.correct]

    def __getitem__(self, node):
        return next(process for process in self.processes if process.node == node)

    def add(self, node, name=None):
        self.processes.append(Process(self, node, name))
        return self.processes[-1]

    def crash(self, node):
        self.processes = [process for process in self.processes if process.node != node]

    # Running.

    def step(self):
        """Deliver one frame, or say that there is none."""
        for process in self.processes:
            process.propose()
        if not self.flight:
            return False
        self.deliver(*self.flight.pop(self.random.randrange(len(self.flight))))
        return True

    def deliver(self, sender, to, message, frame):
        for process in self.processes:
            if process.node == to and self.passes(sender, process, message):
                process.handle(Received(sender.node, frame))

    def flush(self):
        while self.step():
            pass

    def fire_timer(self):
        """The next one, or say that there is none."""
        due = [(at, i, t) for i, each in enumerate(self.processes) for t, at in each.timers.items()]
        if not due:
            return False
        self.now, index, timer = min(due)
        del self.processes[index].timers[timer]
        self.processes[index].handle(TimerFired(timer))
        return True

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end and (self.step() or self.fire_timer()):
            pass

    def run_until(self, condition, seconds=600):
        end = self.now + seconds
        while not condition():
            assert self.now < end, "no progress"
            assert self.step() or self.fire_timer() or condition(), "all is quiet too early"

    def finish(self, rounds=None):
        """Run until the correct nodes have decided all rounds."""
        self.rounds = rounds or self.rounds
        running = [each for each in self.processes if each.node in self.correct]
        self.run_until(lambda: all(len(each.decided) >= self.rounds for each in running))

    def messages(self, kind, sender=None):
        return [m for node, m in self.sent if isinstance(m, kind) and sender in (None, node)]

    def blamed(self):
        return {(fault.node, fault.kind) for fault in self.faults}

    # Forging.

    def sign(self, node, statement):
        return Signer(self.cluster, self.keys[node]).sign(statement)

    def signed(self, node, message):
        return attrs.evolve(message, signature=self.sign(node, message.statement(node)))

    def certificate(self, statement, signers=None):
        signers = range(self.cluster.quorum) if signers is None else signers
        return certificate_of({node: self.sign(node, statement) for node in signers})

    def inject(self, sender, to, message):
        """Hand `message` to the nodes `to` now, whatever `passes` says."""
        for node in to:
            self[node].handle(Received(sender, to_frame(self.cluster, message)))

    # Checking.

    def observe(self, process, effect):
        if isinstance(effect, Send):
            message = from_frame(self.cluster, effect.frame)
            self.sent.append((process.node, message))
            self.flight += [(process, to, message, effect.frame) for to in effect.to]
        if process.node not in self.correct:
            return
        assert not isinstance(effect, Halt), effect
        if isinstance(effect, Send) and hasattr(message, "signature"):
            said = message.statement(process.node)
            slot = process.node, said.purpose, said.slot
            assert self._signed.setdefault(slot, said.digest) == said.digest, "signed twice"
        elif isinstance(effect, Decided):
            assert self.decisions.setdefault(effect.round, effect.value) == effect.value
            assert is_valid(effect.round, effect.value)
            assert verify_decision(self.cluster, effect)
        elif isinstance(effect, Fault):
            assert effect.node not in self.correct, effect
            assert effect.kind != "equivocation" or qofab.verify_evidence(self.cluster, effect)
            self.faults.append(effect)
