"""Stores from simulated runs, and copies of them that a tamperer has rewritten."""

from hashlib import sha256

import attrs
import msgpack

from qofab.events import Persist
from qofab.storage import MemoryStore, SqliteStore
from qofab.testing import Simulator


def recorded():
    """A store that keeps its `writes`.

    A node would write to a subclass from a thread, and a mock clock jumps while a thread runs.
    """
    store = MemoryStore()

    def write(effect):
        MemoryStore.write(store, effect)
        store.writes.append(effect)

    store.write, store.writes = write, []
    return store


def simulator(n=4, **options):
    return Simulator(n, store=lambda node: recorded(), **options)


def busy_run(n=4, *, name=b"pay", bursts=6, spread=0.03, **options):
    """Bursts of payloads that reach the nodes in differing orders."""
    run = simulator(n, **options)
    for burst in range(bursts):
        for index in range(5):
            run.submit(b"%b %d.%d" % (name, burst, index), spread=spread)
        run.settle()
    run.run(1)
    return run


def ordered_run(orders, **options):
    """Node i receives the letters of `orders[i]`, in that order."""
    run = simulator(len(orders), **options)
    for node, order in enumerate(orders):
        run.submit(*(letter.encode() for letter in order), to=[node])
    run.settle()
    run.run(1)
    return run


def id_of(payload):
    return sha256(payload).digest()


def batch_key(sender, label):
    return b"h/list/" + bytes(8) + sender.to_bytes(8) + label.to_bytes(8)


def decision_key(round):
    return b"h/decision/" + round.to_bytes(8)


class Forgery:
    """All that some writes left in a store, open to change. Copies get the right checksums."""

    def __init__(self, writes):
        records = dict(record for write in writes for record in write.records)
        self.records = {key: value for key, value in records.items() if value is not None}
        self.deliveries = [each for write in writes for each in write.deliveries]

    def edit(self, key, path, change):
        """Apply `change` to the field of a record that the indexes in `path` lead to."""
        record = field = msgpack.unpackb(self.records[key])
        for index in path[:-1]:
            field = field[index]
        field[path[-1]] = change(field[path[-1]])
        self.records[key] = msgpack.packb(record)

    def change(self, height, /, **fields):
        self.deliveries[height - 1] = attrs.evolve(self.deliveries[height - 1], **fields)

    def mend(self):
        """Number the deliveries and chain their digests again, and drop the working state."""
        digest = bytes(32)
        for height, each in enumerate(self.deliveries, 1):
            ids = b"".join(map(id_of, each.payloads))
            digest = id_of(msgpack.packb([digest, height, ids, each.set_ends]))
            self.change(height, height=height, digest=digest)
        for key in [key for key in self.records if key.startswith(b"s/") and key != b"s/owner"]:
            del self.records[key]

    def store(self, store=None):
        store = MemoryStore() if store is None else store
        ids = tuple(tuple(map(id_of, each.payloads)) for each in self.deliveries)
        store.write(Persist(tuple(self.records.items()), tuple(self.deliveries), ids))
        return store

    def save(self, path):
        with SqliteStore(path) as store:
            self.store(store)
        return path
