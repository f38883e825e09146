"""Whether to ask for a lacking body at once, or first to wait for a client to bring it."""

from collections import deque
from collections.abc import Collection

_ENOUGH = 16
_MOST = 2 * _ENOUGH


class Patience:
    """Each request costs a point, and wins two if a client then brings what it asked for.

    A request's first id stands for all of it. Several may go out before the host next submits, so
    each of the latest is judged, not only the last.
    """

    def __init__(self) -> None:
        self._points = 0
        self._unjudged: deque[bytes] = deque(maxlen=_MOST)

    @property
    def pays(self) -> bool:
        return self._points >= _ENOUGH

    def asked(self, first_id: bytes) -> None:
        self._points = max(self._points - 1, 0)
        self._unjudged.append(first_id)

    def submitted(self, ids: Collection[bytes]) -> None:
        for id in list(filter(ids.__contains__, self._unjudged)):
            self._unjudged.remove(id)
            self._points = min(self._points + 2, _MOST)
