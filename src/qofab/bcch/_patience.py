"""Whether to ask for a lacking body at once, or first to wait for a client to bring it."""

from collections import deque
from collections.abc import Collection

_ENOUGH = 16
_MOST = 2 * _ENOUGH


class Patience:
    """Asking at once is right until it has often proved needless. Then waiting pays.

    Each request costs a point, and wins two if a client then brings what it asked for.
    A request's first id stands for all of it. Several may go out before the host next submits, so
    each of the latest is judged, not only the last.
    """

    def __init__(self, wait: float) -> None:
        self._wait = wait
        self._points = 0
        self._unjudged: deque[bytes] = deque(maxlen=_MOST)
        self._counted_at = 0.0

    @property
    def wait(self) -> float:
        """How long after a peer has listed a body it may be asked for."""
        return self._wait if self._points >= _ENOUGH else 0

    def asked(self, first_id: bytes, now: float) -> None:
        """Requests within one wait count as one, since the client cannot have caught up."""
        if not self.wait or now >= self._counted_at + self.wait:
            self._points, self._counted_at = max(self._points - 1, 0), now
            self._unjudged.append(first_id)

    def submitted(self, ids: Collection[bytes]) -> None:
        for id in list(filter(ids.__contains__, self._unjudged)):
            self._unjudged.remove(id)
            self._points = min(self._points + 2, _MOST)
