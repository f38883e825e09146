"""Keeping a forked process from holding or harming its parent's stores.

A child gets copies of the writer's lock and of SQLite's connections, but not SQLite's own locks.
It gives up the lock at once. The connections stay untouched until it opens a store or exits:
another thread of the parent may have held a mutex of SQLite's, and the child would hang on it.
"""

import atexit
import os
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Protocol
from weakref import WeakSet


class Guarded(Protocol):
    _mutex: threading.RLock

    def _disown(self) -> Callable[[], None]:
        """Become unusable in the child. Returns what closes the connections."""


_stores: WeakSet[Guarded] = WeakSet()
_stores_mutex = threading.RLock()
_held: list[ExitStack] = []
_inherited: list[Callable[[], None]] = []


def guard(store: Guarded) -> None:
    with _stores_mutex:
        _stores.add(store)


@atexit.register
def close_inherited() -> None:
    """SQLite would take an inherited connection's locks and index for those of a new one."""
    while _inherited:
        _inherited.pop()()


def _pause() -> None:
    """A child that got half a transaction would undo it in the memory that both share."""
    mutexes = ExitStack()
    mutexes.enter_context(_stores_mutex)
    _held.append(mutexes)
    for store in _stores:
        mutexes.enter_context(store._mutex)


def _resume() -> None:
    _held.pop().close()


def _resume_in_child() -> None:
    _resume()
    _inherited.extend(store._disown() for store in _stores)
    _stores.clear()


os.register_at_fork(before=_pause, after_in_parent=_resume, after_in_child=_resume_in_child)
