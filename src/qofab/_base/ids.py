"""A payload's id is its SHA-256. Ids are stored and sent joined end to end."""

from collections.abc import Iterable
from hashlib import sha256

import numpy as np

ID_SIZE = 32
_ID = np.dtype((np.void, ID_SIZE))


def ids_of(payloads: Iterable[bytes]) -> list[bytes]:
    return [sha256(payload).digest() for payload in payloads]


def split_ids(joined: bytes) -> list[bytes]:
    ids: list[bytes] = np.frombuffer(joined, _ID).tolist()
    return ids
