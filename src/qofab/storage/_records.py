"""The records of a store, read so that a lost record is not taken for one never written."""

from hashlib import blake2b

from qofab.storage._tables import DamageError, Database, Table

_HISTORY = b"h/"
_TINY_BYTES = 16
"""Working state up to this size is remembered as it is written. Each turn reads such a record."""


class Records:
    """`digest` sums up the keys and checksums of the working state. The head keeps it."""

    def __init__(self, database: Database, digest: int) -> None:
        self._state: Table[bytes] = Table(database, "state")
        self._history: Table[bytes] = Table(database, "history")
        self._history_keys: Table[bytes] = Table(database, "history_keys")
        self._checksums = self._state.checksums()
        self._tiny: dict[bytes, bytes] = {}
        self.digest = 0
        for key, checksum in self._checksums.items():
            self._toggle(key, checksum)
        if self.digest != digest:
            raise DamageError("a record of its working state is missing or out of date")

    def write(self, key: bytes, value: bytes | None) -> None:
        if key.startswith(_HISTORY):
            if value is None:
                self._history.delete(key, key)
                self._history_keys.delete(key, key)
            else:
                self._history.put(key, value)
                self._history_keys.put(key, b"")
            return
        if key in self._checksums:
            self._toggle(key, self._checksums.pop(key))
            self._tiny.pop(key, None)
            if value is None:
                self._state.delete(key, key)
        if value is not None:
            self._checksums[key] = self._state.put(key, value)
            self._toggle(key, self._checksums[key])
            if len(value) <= _TINY_BYTES:
                self._tiny[key] = value

    def get(self, key: bytes) -> bytes | None:
        if key.startswith(_HISTORY):
            return self._get_history(key)
        if key in self._tiny:
            return self._tiny[key]
        return self._state.require(key, self._checksums[key]) if key in self._checksums else None

    def scan(self, prefix: bytes) -> list[tuple[bytes, bytes]]:
        keys = sorted(key for key in self._checksums if key.startswith(prefix))
        return [(key, self._state.require(key, self._checksums[key])) for key in keys]

    def history_keys(self, start: bytes, stop: bytes, limit: int) -> list[bytes]:
        return self._history_keys.keys(start, stop, limit)

    def _get_history(self, key: bytes) -> bytes | None:
        """A miss counts only if the second list of keys, on other pages of the file, agrees."""
        value = self._history.get(key)
        if value is None and self._history_keys.get(key) is not None:
            raise DamageError(f"the record {key!r} is missing")
        return value

    def _toggle(self, key: bytes, checksum: int) -> None:
        self.digest ^= int.from_bytes(blake2b(checksum.to_bytes(4) + key, digest_size=8).digest())
