"""An index of ids that can forget: two generations, of which the older is dropped whole.

New ids go to the current generation. Once it holds a forgotten id, it becomes the old one, and a
new one starts with an empty filter. When all of the old one is forgotten, its rows are deleted, a
few with each write. So neither the index nor its filter holds much more than twice what is kept.
"""

from collections.abc import Sequence

import attrs

from qofab._base.codec import MalformedError
from qofab.storage._index import Index, Progress, sweep_index
from qofab.storage._tables import Database


@attrs.frozen
class Forgetting:
    id_floor: int = 1
    first: int = 1
    """The first height of the current generation. The old one ends just before it."""
    is_odd: bool = False
    """Which of the two ranges of rows the current generation has."""
    old: Progress | None = None


class Generations:
    def __init__(
        self, database: Database, salt: bytes, progress: Progress, height: int, state: Forgetting
    ) -> None:
        if not 1 <= state.first <= height + 1:
            raise MalformedError
        self._database = database
        self._salt = salt
        self.state = state
        self.current = Index(database, salt, progress, height, state.is_odd)
        self._old: Index | None = None
        if state.old and state.id_floor < state.first:
            self._old = Index(database, salt, state.old, state.first - 1, not state.is_odd)

    def heights(self, ids: Sequence[bytes]) -> dict[bytes, int]:
        found = self.current.heights(ids)
        if self._old:
            found = self._old.heights(ids) | found
        if (floor := self.state.id_floor) > 1:
            found = {id: height for id, height in found.items() if height >= floor}
        return found

    def forget(self, id_floor: int, height: int) -> None:
        """`height` is the last that was added."""
        self.state = attrs.evolve(self.state, id_floor=id_floor)
        if id_floor >= self.state.first:
            self._old = None
        if id_floor > height + 1:
            self.current.skip_to(id_floor)

    def tidy(self, height: int) -> None:
        """Take one step. `height` is the last that was added."""
        state = self.state
        if state.old and not self._old:
            if sweep_index(self._database, not state.is_odd, state.first - 1):
                self.state = attrs.evolve(state, old=None)
        elif not state.old and state.first < state.id_floor:
            self.state = Forgetting(
                state.id_floor, height + 1, not state.is_odd, self.current.progress
            )
            self._old = self.current if state.id_floor <= height else None
            self.current = Index(
                self._database, self._salt, Progress(height), height, not state.is_odd
            )
