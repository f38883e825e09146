"""Connects `_sync.retention` to the hand-over, so that a node can skip epochs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from qofab._base.settings import Settings
from qofab._membership.place import Place
from qofab._membership.post import Post, Service
from qofab._proofs.closing import Closing
from qofab._sync.retention import MESSAGES, Retention
from qofab.cluster import Cluster


class Joining(Service):
    """The `Port` of its `retention`."""

    messages = MESSAGES

    def __init__(
        self, post: Post, place: Place, settings: Settings, learn: Callable[[Closing], None]
    ) -> None:
        super().__init__(post, place)
        self._learn, self.timers, self.settings = learn, post.timers, settings
        self.journal, self.key, self.given = place.journal, place.key, place.given
        self.retention = Retention(self)

    def receive(self, link: int, message: Any) -> None:
        self.retention.receive(link, message)

    def advance(self) -> None:
        """A leaver gets no snapshot. If it is stranded, it hands over without its last blocks."""
        place, retention = self._place, self.retention
        if not place.has_forgone_blocks:
            retention.advance()
        is_stranded = retention.stranded_below and not retention.is_installing
        if is_stranded and place.left_by and place.lacks_blocks:
            place.forgo_blocks()

    def statistics(self) -> dict[str, Any]:
        given_up = {"stranded": False, "fetching": None} if self._place.has_forgone_blocks else {}
        return self.retention.statistics() | given_up

    @property
    def newest(self) -> Cluster | None:
        return self._place.newest

    @property
    def entered_generation(self) -> int:
        return self._place.span.cluster.generation if self._place.span else 0

    @property
    def entered_at(self) -> int:
        return self._place.span.height if self._place.span else 0

    @property
    def peers(self) -> Mapping[int, bytes]:
        return {link: member.public_key for link, member in self._post.linked.items()}

    def send(self, to: Iterable[int], content: object) -> None:
        self._post.send(to, content)

    def emit(self, effect: object) -> None:
        self._post.effects.append(effect)

    def leave(self, first: Cluster | None, closings: Sequence[Closing]) -> int:
        if first and not self._place.known:
            self._place.learn_first(first)
        for closing in closings:
            if closing.epoch + 1 >= self._place.known:
                self._learn(closing)
        return self._place.ledger().height

    def enter(self, closing: Closing, window: tuple[int, ...]) -> None:
        self._place.enter(closing, window)
