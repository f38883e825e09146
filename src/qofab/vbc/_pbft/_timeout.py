"""How long to wait for a leader."""

from qofab._kernel.context import Context
from qofab.events import SetTimer

_TIMER = "view"
_PARTS = 4
_MOST_DOUBLINGS = 20


class Timeout:
    """Doubles after every f + 1 views, since one of those had a correct leader.

    A round starts with the last one's timeout, halved if that round took under a quarter of it.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._carried = self._doublings = 0
        self._parts_gone: int | None = None
        context.timers[_TIMER] = self._on_timer

    @property
    def expired(self) -> bool:
        return self._parts_gone == _PARTS

    def start(self) -> None:
        """Run, unless it is running."""
        if self._parts_gone is None:
            self._parts_gone = 0
            self._set_timer()

    def next_view(self, view: int) -> None:
        doublings = self._carried + view // (self._context.cluster.f + 1)
        self._doublings, self._parts_gone = min(doublings, _MOST_DOUBLINGS), None

    def next_round(self) -> None:
        quick = not self._parts_gone
        self._carried = max(self._doublings - quick, 0)
        self.next_view(0)

    def _set_timer(self) -> None:
        delay = self._context.settings.view_timeout * 2**self._doublings / _PARTS
        self._context.emit(SetTimer(_TIMER, delay))

    def _on_timer(self) -> None:
        if self._parts_gone is not None and not self.expired:
            self._parts_gone += 1
            if not self.expired:
                self._set_timer()
