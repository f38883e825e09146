"""What a chain's own code implements, and the replay protection that it needs."""

from bisect import bisect_left
from typing import Protocol

from qofab._proofs.layout import Reader, opening, parse, sized
from qofab._sync.reader import Snapshot
from qofab.cluster import Cluster
from qofab.errors import FormatError, UsageError
from qofab.events import Block, Outcome


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class Application:
    """A deterministic state machine, which qofab gives each block once and in order.

    Only `execute` is required. All methods but `admit` are called one at a time, on threads.
    """

    height = 0
    """The last block in the state. qofab reads it at the start, and then keeps it up to date.

    An application with its own disk stores it in `commit`, and sets it when it is made.
    """

    cluster: Cluster
    """For `admit`: the one in force at this node. `execute` must use `block.cluster`."""

    def admit(self, payload: bytes) -> bool:
        """This node's own policy for what is submitted to it, envelopes too.

        It runs on the node's loop, perhaps in the middle of `execute`, and must change nothing.
        """
        return True

    def execute(self, block: Block) -> Outcome:
        """Apply `block.entries`, whose payloads may be any bytes, and give a result for each."""
        raise NotImplementedError(f"{type(self).__name__} has no execute")

    def commit(self) -> None:
        """The node has stored the outcome, or `restore` has returned. Write to disk here."""

    def query(self, request: bytes) -> bytes:
        """Answer from the state, and change nothing. An exception fails only this query."""
        raise NotImplementedError(f"{type(self).__name__} has no query")

    def snapshot(self) -> bytes | Readable:
        """The whole state, in the same bytes on every node. qofab closes a file after use."""
        raise NotImplementedError(f"{type(self).__name__} has no snapshot")

    def restore(self, snapshot: Snapshot) -> None:
        """Replace the whole state with `snapshot.read()`, which is that after `snapshot.height`."""
        raise NotImplementedError(f"{type(self).__name__} has no restore")


class Nonces:
    """Replay protection that needs no order. It is part of the state, so put it in snapshots.

    It keeps each account's `window` highest nonces, and refuses any below those. So nonces need
    only grow roughly, and may have gaps, as a clock's milliseconds do.
    """

    def __init__(self, window: int = 1024) -> None:
        if type(window) is not int or not 1 <= window < 2**32:
            raise UsageError(f"window must be a whole number of nonces, from 1, not {window!r}")
        self._window = window
        self._taken: dict[bytes, list[int]] = {}

    def take(self, account: bytes, nonce: int) -> bool:
        """True the first time, unless the nonce is too old, or does not fit in 8 bytes."""
        if type(account) is not bytes:
            raise UsageError(f"an account must be bytes, not {type(account).__name__}")
        if type(nonce) is not int or not 0 <= nonce < 2**64:
            return False
        taken = self._taken.setdefault(account, [])
        at = bisect_left(taken, nonce)
        if taken[at : at + 1] == [nonce] or (not at and len(taken) == self._window):
            return False
        taken.insert(at, nonce)
        del taken[: -self._window]
        return True

    def __bytes__(self) -> bytes:
        """The same nonces give the same bytes, in whatever order they were taken."""
        accounts = [
            sized(account, 4) + sized(b"".join([nonce.to_bytes(8) for nonce in taken]), 4)
            for account, taken in sorted(self._taken.items())
        ]
        return b"".join([opening(b"N"), self._window.to_bytes(4), *accounts])

    @classmethod
    def from_bytes(cls, data: bytes) -> "Nonces":
        return parse("nonces", data, cls._read)

    @classmethod
    def _read(cls, reader: Reader) -> "Nonces":
        reader.opening(b"N")
        if not (window := reader.number(4)):
            raise FormatError("its window is empty")
        nonces = cls(window)
        while reader.left:
            account, taken = reader.sized(4), Reader(reader.sized(4))
            while taken.left:
                nonces.take(account, taken.number(8))
        return nonces
