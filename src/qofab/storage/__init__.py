"""The store contract and the two stores that come with qofab."""

from typing import TYPE_CHECKING

from qofab.storage._contract import Store
from qofab.storage._memory import MemoryStore

__all__ = ["MemoryStore", "PrunableStore", "SqliteStore", "Store"]

PrunableStore = Store

if TYPE_CHECKING:
    from qofab.storage._sqlite import SqliteStore
else:

    def __getattr__(name):
        if name == "SqliteStore":  # On demand, so that the core loads no sqlite3.
            from qofab.storage._sqlite import SqliteStore

            return SqliteStore
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
