"""What a faulty member can do with its key: read frames, and write any that it likes."""

import gc
import sys
from hashlib import sha256
from types import FunctionType, ModuleType

import attrs

from qofab._kernel.signing import Signer, Vote
from qofab._kernel.wire import from_frame, to_frame
from qofab._peers.positions import History, Position
from qofab.bcch._messages import NO_BATCH, OWN, Batch, Echoes, EchoSet, Offer
from qofab.cluster import Cluster
from qofab.events import Received, Send
from qofab.storage import MemoryStore


def boast(round=0, clock=(), height=0, **history):
    """A position in the first epoch, for a faulty member to claim."""
    return Position(History(1, 0, **history), height, round, clock)


class Member:
    def __init__(self, cluster, key):
        self.cluster, self.node = cluster, cluster.index(key)
        self.sign = Signer(cluster, key).sign

    def signed(self, content):
        return attrs.evolve(content, signature=self.sign(content.statement(self.node)))

    def says(self, content):
        return Received(self.node, to_frame(self.cluster, content))

    def vote(self, statement):
        return Vote(self.node, self.sign(statement))

    def echoes(self, *echoes):
        return self.signed(Echoes(b"".join(echoes), b""))

    def echo_set(self, *echoes):
        return EchoSet(self.node, b"".join(echoes), self.echoes(*echoes).signature)

    def offer(self, *payloads, label=0, previous=NO_BATCH, origin=OWN, size=None):
        ids = b"".join(sha256(payload).digest() for payload in payloads)
        size = sum(map(len, payloads)) if size is None else size
        batch = Batch(self.node, label, previous, ids, origin * len(payloads), size)
        return self.signed(Offer(batch, b""))


def sent(cluster, effects, kind):
    messages = [from_frame(cluster, each.frame) for each in effects if isinstance(each, Send)]
    return [message for message in messages if isinstance(message, kind)]


def footprint(machine):
    """The bytes that a machine holds, apart from its store and its cluster."""
    seen, waiting, total = set(), [machine], 0
    while waiting:
        each = waiting.pop()
        if id(each) in seen or isinstance(each, type | ModuleType | MemoryStore | Cluster):
            continue
        seen.add(id(each))
        total += sys.getsizeof(each)
        if not isinstance(each, FunctionType):
            waiting += gc.get_referents(each)
    return total
