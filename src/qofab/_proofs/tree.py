"""The Merkle tree over a block's ids.

Each level is cut into groups of 16 hashes, and the hashes of the groups are the next level. So a
tree costs one hash for 15 ids, and a path is at most three groups. The number of ids, which the
header holds, fixes the tree's shape: an inner hash cannot pass for an id.
"""

from collections.abc import Iterator, Sequence
from hashlib import sha256

from qofab._base.ids import ID_SIZE

WIDTH = 16
_GROUP = WIDTH * ID_SIZE


class IdTree:
    def __init__(self, ids: bytes) -> None:
        """`ids` are joined end to end."""
        self._levels: list[list[bytes]] = []
        level = ids
        while not self._levels or len(level) > ID_SIZE:
            groups = [level[at : at + _GROUP] for at in range(0, len(level) or 1, _GROUP)]
            self._levels.append(groups)
            level = b"".join([sha256(group).digest() for group in groups])
        self.root = level

    def path(self, position: int) -> tuple[bytes, ...]:
        """The group that holds the id at `position`, and each group above it."""
        return tuple(
            [groups[position // WIDTH**depth] for depth, groups in enumerate(self._levels, 1)]
        )


def group_sizes(count: int, position: int) -> Iterator[int]:
    """The bytes in each group of the path to `position`, among `count` ids."""
    while True:
        position //= WIDTH
        yield min(WIDTH, count - position * WIDTH) * ID_SIZE
        count = -(-count // WIDTH)
        if count <= 1:
            return


def leaf(position: int, path: Sequence[bytes]) -> bytes:
    """The id that `path` holds at `position`."""
    return _member(path[0], position)


def leads_to(root: bytes, count: int, position: int, path: Sequence[bytes]) -> bool:
    """Whether `path` is that of `position` in the tree of `count` ids with this root."""
    if not 0 <= position < count or [*map(len, path)] != [*group_sizes(count, position)]:
        return False
    for group, above in zip(path, [*path[1:], root], strict=True):
        position //= WIDTH
        if sha256(group).digest() != _member(above, position):
            return False
    return True


def _member(group: bytes, position: int) -> bytes:
    at = position % WIDTH * ID_SIZE
    return group[at : at + ID_SIZE]
