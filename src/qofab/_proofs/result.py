"""What an application has made of a payload, and what it answers to a query, with the proofs.

A result is a receipt whose header carries the block's outcome. So the same f + 1 signatures prove
the place and the result, and whatever holds of receipts across changes and pruning holds here too.
"""

from functools import cached_property
from hashlib import sha256

import attrs

from qofab._base.ids import ids_of
from qofab._kernel.signing import Statement, verify
from qofab._proofs.layout import Reader, opening, parse, sized
from qofab._proofs.receipt import Receipt, verify_receipt
from qofab._proofs.signed import SignedHeader
from qofab._proofs.tree import IdTree, group_sizes, leads_to, leaf
from qofab.cluster import Cluster
from qofab.errors import FormatError


def results_tree(results: tuple[bytes, ...]) -> IdTree:
    return IdTree(b"".join(ids_of(results)))


@attrs.frozen(repr=False)
class Result:
    """One entry's result. It says nothing until `verify_result` accepts it."""

    receipt: Receipt
    path: tuple[bytes, ...]
    data: bytes

    @property
    def height(self) -> int:
        return self.receipt.height

    @property
    def state_hash(self) -> bytes:
        """The application's, after the whole block."""
        assert self.receipt.signed.outcome
        return self.receipt.signed.outcome.state_hash

    @property
    def fits_header(self) -> bool:
        signed, position = self.receipt.signed, self.receipt.position
        return (
            signed.outcome is not None
            and leads_to(signed.outcome.root, signed.header.count, position, self.path)
            and leaf(position, self.path) == sha256(self.data).digest()
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> "Result":
        """The reverse of `bytes(result)`. Raises `FormatError` for anything else."""
        return parse("a result", data, cls._read)

    @classmethod
    def _read(cls, reader: Reader) -> "Result":
        reader.opening(b"E")
        receipt = Receipt._read(reader)
        sizes = group_sizes(_with_outcome(receipt.signed).header.count, receipt.position)
        return cls(receipt, tuple(map(reader.take, sizes)), reader.sized(4))

    def __bytes__(self) -> bytes:
        return b"".join([opening(b"E"), bytes(self.receipt), *self.path, sized(self.data, 4)])

    def __repr__(self) -> str:
        return f"Result(height={self.height}, data={self.data[:60]!r})"


@attrs.frozen(slots=False, repr=False)
class BlockResults:
    """A block's signed outcome, with the result of each entry or with none."""

    signed: SignedHeader
    results: tuple[bytes, ...] | None

    @property
    def height(self) -> int:
        return self.signed.header.height

    @cached_property
    def _tree(self) -> IdTree:
        return results_tree(self.results or ())

    def since(self, generation: int) -> "BlockResults":
        """As `SignedHeader.since`. The copy shares the tree, which is slow to build."""
        copy = BlockResults(self.signed.since(generation), self.results)
        vars(copy)["_tree"] = self._tree
        return copy

    def result(self, receipt: Receipt) -> Result:
        """That of the entry of this block which `receipt` is for."""
        assert self.results
        at = receipt.position
        own = Receipt(self.signed, at, receipt.path, receipt.seal)
        return Result(own, self._tree.path(at), self.results[at])

    def verify(self, cluster: Cluster) -> bool:
        outcome = self.signed.outcome
        fits = outcome is not None and (self.results is None or self._tree.root == outcome.root)
        return fits and self.signed.verify(cluster)

    @classmethod
    def from_bytes(cls, data: bytes) -> "BlockResults":
        return parse("a block's results", data, cls._read)

    @classmethod
    def _read(cls, reader: Reader) -> "BlockResults":
        reader.opening(b"U")
        signed = _with_outcome(SignedHeader.read(reader))
        if not reader.flag():
            return cls(signed, None)
        return cls(signed, tuple([reader.sized(4) for _ in range(signed.header.count)]))

    def __bytes__(self) -> bytes:
        results = [len(each).to_bytes(4) + each for each in self.results or ()]
        flag = bytes([self.results is not None])
        return b"".join([opening(b"U"), bytes(self.signed), flag, *results])


def _with_outcome(signed: SignedHeader) -> SignedHeader:
    if signed.outcome is None:
        raise FormatError("its header has no outcome")
    return signed


def verify_result(cluster: Cluster, payload: bytes, result: Result | bytes) -> bool:
    """Whether `result` proves its data to be what the application made of `payload`.

    The arguments are as for `verify_receipt`, and the result's bytes will do.
    """
    if not isinstance(result, Result):
        try:
            result = Result.from_bytes(result)
        except FormatError:
            return False
    return verify_receipt(cluster, payload, result.receipt) and result.fits_header


@attrs.frozen
class SignedAnswer:
    """One member's answer to a query, from its state after the block at `height`."""

    generation: int
    height: int
    challenge: bytes
    request_hash: bytes
    failed: bool
    """Whether the application's `query` raised. `data` then names the error's class."""
    data: bytes
    signer: int = 0
    signature: bytes = b""

    @property
    def statement(self) -> Statement:
        return Statement(b"answer", (), sha256(self._content()).digest())

    def verify(self, cluster: Cluster, challenge: bytes, request: bytes) -> bool:
        asked = cluster.generation, challenge, sha256(request).digest()
        return (self.generation, self.challenge, self.request_hash) == asked and verify(
            cluster, self.statement, self.signer, self.signature
        )

    @classmethod
    def from_bytes(cls, data: bytes) -> "SignedAnswer":
        return parse("an answer", data, cls._read)

    @classmethod
    def _read(cls, reader: Reader) -> "SignedAnswer":
        reader.opening(b"Q")
        asked = reader.number(4), reader.number(8), reader.take(32), reader.take(32)
        return cls(*asked, reader.flag(), reader.sized(4), reader.number(2), reader.take(64))

    def __bytes__(self) -> bytes:
        return self._content() + self.signer.to_bytes(2) + self.signature

    def _content(self) -> bytes:
        place = [self.generation.to_bytes(4), self.height.to_bytes(8)]
        answer = [self.challenge, self.request_hash, bytes([self.failed]), sized(self.data, 4)]
        return b"".join([opening(b"Q"), *place, *answer])
