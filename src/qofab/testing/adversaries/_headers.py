"""A faulty node's part in the proofs of blocks."""

from qofab._ledger.prover import HeaderVote
from qofab.testing.adversaries._forger import Forger


class FalseWitness(Forger):
    """Answers for headers with signatures on others, with bad ones, or not at all.

    It also asks about blocks of any height, whether they exist or not.
    """

    def send(self, to: int, frame: bytes) -> None:
        vote = self._read(frame)
        if not isinstance(vote, HeaderVote):
            self.transmit(to, frame)
            return
        lies = [
            self._signed(vote, digest=self.random.randbytes(32)),
            self._signed(vote, height=self.random.choice([1, vote.height + 1, 2**63])),
            HeaderVote(vote.height, vote.digest, self.random.randbytes(64), answer_wanted=True),
        ]
        for lie in self.random.sample(lies, self.random.randrange(4)):
            self._write(to, lie)
