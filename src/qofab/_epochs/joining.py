"""Connects `_history.retention` to the hand-over, so that a node can skip epochs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from qofab._base.settings import Settings
from qofab._chain.closing import Closing
from qofab._epochs.catchup import stored_ledger
from qofab._epochs.place import Place
from qofab._epochs.post import Post, Service
from qofab._history.retention import MESSAGES, Retention
from qofab._kernel.journal import Journal
from qofab.cluster import Cluster, NodeKey


class Joining(Service):
    """The `Port` of its `retention`."""

    messages = MESSAGES

    def __init__(
        self,
        post: Post,
        journal: Journal,
        place: Place,
        key: NodeKey,
        settings: Settings,
        learn: Callable[[Closing], None],
    ) -> None:
        self._post, self._place, self._learn = post, place, learn
        self.journal, self.timers, self.key, self.settings = journal, post.timers, key, settings
        self.given = place.given
        self.retention = Retention(self)

    def receive(self, link: int, message: Any) -> None:
        self.retention.receive(link, message)

    def advance(self) -> None:
        self.retention.advance()

    @property
    def newest(self) -> Cluster | None:
        return self._place.newest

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
        return stored_ledger(self.journal).height

    def enter(self, closing: Closing, window: tuple[int, ...]) -> None:
        self._place.enter(closing, window)
