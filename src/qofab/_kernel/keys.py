"""The key of every record, by the part that owns it. `docs/formats.md` describes the values.

Keys under `s/` are working state, and keys under `h/` are history. One that ends in a slash is
completed by `numbered`.
"""

from qofab.storage import MARK as _MARK

# The shell.
OWNER = b"s/owner"
WRITES = b"s/writes"
HALT = b"s/halt"
MACHINE = b"s/machine"
STAMPS = b"s/stamps"

# The broadcast channel.
LIST = b"h/list/"
ECHO_SET = b"h/echoes/"
OLD_BATCH = b"h/batch/"
OLD_LATER_BATCH = b"h/batches/"
ECHO_SETS = b"s/echo-sets"
LANE = b"s/lane/"
ECHO = b"s/echo/"
QUEUE = b"s/queue/"
PACK = b"s/pack/"
BAN = b"s/ban/"
CERTIFIED = b"s/certified"
RELEASES = b"s/releases"

# Rounds.
STATUS = b"s/status"

# Consensus.
DECISION = b"h/decision/"
DECIDED = b"s/decided"
PBFT = b"s/pbft"
LEADERS = b"s/leaders"
ASYNC = b"s/async"
ASYNC_OFFER = b"s/async/"
ATTESTED = b"s/attested"

# The ledger.
LEDGER = b"s/ledger"
ROUND_TIME = b"s/time"
TIME = b"h/time/"

# The opening of envelopes.
SEEDS = b"h/seeds/"
OPENED = b"s/opened"
TO_OPEN = b"s/to-open"

# The blocks.
TRAIL = b"h/trail/"
REMARKS = b"h/remarks/"
MARKS = b"h/marks/"
MARK = _MARK
LAST_MARKS = b"s/last-marks"
MARKED = b"s/marked"

# The application's outcomes.
OUTCOME = b"h/outcome/"
RESULTS = b"h/results/"
EXECUTED = b"s/executed"

# The chain of clusters.
FIRST = b"h/first"
CLOSING = b"h/closing/"
CHANGE = b"h/change/"
CLOSED = b"s/closed"

# The hand-over from one epoch to the next.
KEY = b"s/key"
PLACE = b"s/place"
APPROVED = b"s/approved"
APPROVALS = b"s/approvals/"
MANDATE = b"s/mandate"
ENDING = b"s/ending"
BACKLOG = b"s/backlog/"
INHERITED = b"s/estate/"
DROPPED = b"s/dropped/"
FORGONE = b"s/forgone"
RETIRED = b"s/retired"

OF_AN_EPOCH = (
    *(LANE, ECHO, ECHO_SETS, QUEUE, PACK, BAN, CERTIFIED, STATUS, PBFT, LEADERS, ASYNC, ATTESTED),
    *(APPROVALS, MANDATE, ENDING, HALT),
)
"""The prefixes of the working state that is deleted when its epoch ends."""

# Bounded history.
WINDOW = b"h/window/"
OUTLINE = b"h/outline/"
PIECE = b"h/piece/"
SNAPSHOTS = b"s/snapshots"
RELEASED = b"s/prune"
INSTALL = b"s/install"
SKIPPED = b"s/skipped"


def numbered(prefix: bytes, *numbers: int) -> bytes:
    """A key that sorts by its numbers."""
    return prefix + b"".join([number.to_bytes(8) for number in numbers])
