"""An application for tests. Each payload's result is how many bytes the chain has carried."""

from hashlib import sha256

import qofab


class Counter(qofab.Application):
    """It is wrong from the payload `b"bug"` on if it is `buggy`, and raises there if `fragile`."""

    def __init__(self, *, buggy=False, fragile=False, padding=0):
        self.total, self.executed, self.restored = 0, [], []
        self._buggy, self._fragile, self._padding = buggy, fragile, padding

    def execute(self, block):
        results = []
        for entry in block.entries:
            if entry.payload == b"bug" and self._fragile:
                raise KeyError("a private detail")
            self.total += len(entry.payload or b"") + (entry.payload == b"bug" and self._buggy)
            results.append(b"%d" % self.total)
        self.executed.append(block.height)
        return qofab.Outcome(results, sha256(b"%d" % self.total).digest())

    def query(self, request):
        return {b"": b"%d" % self.total, b"height": b"%d" % self.height}[request]

    def snapshot(self):
        return b"%d" % self.total + b" " * self._padding

    def restore(self, snapshot):
        self.total = int(snapshot.read())
        self.restored.append(snapshot.height)


class OnDisk(Counter):
    """`disk` outlives it, and lists each height that was ever committed."""

    def __init__(self, disk, **options):
        super().__init__(**options)
        self._disk = disk
        self.height, self.total = disk[-1] if disk else (0, 0)

    def commit(self):
        self._disk.append((self.height, self.total))
