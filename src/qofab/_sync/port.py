"""What `retention` needs of the machine around it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from qofab._base.settings import Settings
from qofab._kernel.journal import Journal
from qofab._kernel.timers import Timers
from qofab._proofs.closing import Closing
from qofab.cluster import Cluster, NodeKey


class Port(Protocol):
    journal: Journal
    timers: Timers
    settings: Settings
    key: NodeKey
    given: Cluster
    """The cluster that the host gave, which may be of any generation."""

    @property
    def newest(self) -> Cluster | None:
        """The newest cluster that this node has verified, in the newest epoch that it knows."""

    @property
    def entered_generation(self) -> int:
        """That of the epoch after `entered_at`."""

    @property
    def entered_at(self) -> int:
        """The last height of the last epoch whose blocks and certificate this node has taken."""

    @property
    def peers(self) -> Mapping[int, bytes]:
        """The public key of each node that can be reached, by its link number."""

    def send(self, to: Iterable[int], content: object) -> None: ...

    def emit(self, effect: object) -> None: ...

    def leave(self, first: Cluster | None, closings: Sequence[Closing]) -> int:
        """Take these verified certificates. Returns the height of the last delivery."""

    def enter(self, closing: Closing, window: tuple[int, ...]) -> None:
        """Go on in the epoch after `closing`."""
