"""Sockets that are known by number, and keeping a forked process from holding them open.

libzmq closes its descriptors when it likes, and a number may be in other use by the time that we
come to it. So a number is trusted only while it still has the same local address.
"""

import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_withheld: dict[object, tuple[int, object]] = {}


@contextmanager
def borrowed(descriptor: int) -> Iterator[socket.socket]:
    # Not a duplicate: were the number a database's by now, closing that would drop its locks.
    sock = socket.socket(fileno=descriptor)
    try:
        yield sock
    finally:
        sock.detach()


@contextmanager
def withheld_from_children(descriptor: int) -> Iterator[None]:
    """A process that is forked during the block does not keep this socket."""
    token = object()
    if address := _local_address(descriptor):
        _withheld[token] = descriptor, address
    try:
        yield
    finally:
        _withheld.pop(token, None)


def _local_address(descriptor: int) -> object:
    with suppress(OSError), borrowed(descriptor) as sock:
        return sock.getsockname()
    return None


def _let_go() -> None:
    """The numbers stay taken, because the child has objects that may yet close them."""
    for descriptor, address in _withheld.values():
        if _local_address(descriptor) == address:
            os.close(descriptor)  # First, in case no other is free.
            if (null := os.open(os.devnull, os.O_RDWR)) != descriptor:
                os.dup2(null, descriptor, inheritable=False)
                os.close(null)
    _withheld.clear()


os.register_at_fork(after_in_child=_let_go)
