"""How an operator's command reaches the running node: a Unix socket beside its store.

Only the user who runs the node can open it. A call is one JSON object each way, and each end closes
its half when it has written.
"""

import json
import logging
import os
import socket
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import trio

from qofab._base.limits import KIB, SUCCESSOR_BYTES
from qofab._kernel.statistics import Approval, Statistics
from qofab._system.disk import FilePath
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError, QofabError, StoreError
from qofab.events import Approve, Withdraw
from qofab.storage._sqlite.files import beside
from qofab.transports._descriptors import withheld_from_children

_VERSION = 1
_LONGEST_CALL = 2 * SUCCESSOR_BYTES + KIB
_LONGEST_PATH = 100
"""Systems allow a socket's address 104 or 108 bytes."""
_TIMEOUT = 30.0

_log = logging.getLogger("qofab")


class Controlled(Protocol):
    """What the socket needs of a `Node`."""

    @property
    def cluster(self) -> Cluster: ...
    async def approve(self, successor: Cluster, *, coin_share: bytes | None) -> None: ...
    async def withdraw(self, successor: Cluster) -> None: ...
    def approvals(self) -> tuple[Approval, ...]: ...
    def statistics(self) -> Statistics: ...


class State(NamedTuple):
    """What a node knows after a command. `standing` is None if it is stopped."""

    cluster: Cluster
    in_force: bool
    """A newcomer has only its own file, until it hears that this has taken effect."""
    standing: str | None
    approvals: tuple[Approval, ...]


def call(
    store: FilePath, cluster: Cluster, key: NodeKey, order: Approve | Withdraw | None
) -> State | None:
    """None if no node listens there."""
    request: dict[str, object] = {"version": _VERSION, "key": key.public_key.hex()}
    request["chain"] = cluster.chain.hex()
    if order is not None:
        request[type(order).__name__.lower()] = bytes(order.successor).hex()
    if isinstance(order, Approve) and order.coin_share:
        request["coin_share"] = order.coin_share.hex()
    path = _path(store)
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(_TIMEOUT)
        try:
            with _address(path) as address:
                sock.connect(address)
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            return None
        except OSError as error:
            why = error.strerror or error
            raise StoreError(f"cannot open {path}: {why}. Run this as the node's user") from None
        try:
            sock.sendall(json.dumps(request).encode())
            sock.shutdown(socket.SHUT_WR)
            answer = json.loads(b"".join(iter(partial(sock.recv, 64 * KIB), b"")))
        except (OSError, ValueError):
            raise QofabError("the node did not answer: `qofab approvals` shows its state") from None
    if "error" in answer:
        raise ConfigError(answer["error"])
    approvals = tuple(
        Approval(bytes.fromhex(digest), tuple(nodes), _cluster(successor) if successor else None)
        for digest, nodes, successor in answer["approvals"]
    )
    return State(_cluster(answer["cluster"]), answer["in_force"], answer["standing"], approvals)


async def serve(
    store: Path, key: NodeKey, node: Controlled, *, task_status: trio.TaskStatus[None]
) -> None:
    """The caller holds the store's lock, so a socket that is there already is a dead node's."""
    with ExitStack() as stack:
        async with trio.open_nursery() as nursery:
            try:
                listener = stack.enter_context(_listening(_path(store)))
                nursery.start_soon(_accept, listener, key, node, nursery)
            except OSError as error:
                _log.warning(
                    "cannot listen on %s: %s. To approve a successor, stop this node first",
                    *(_path(store), error.strerror or error),
                )
            task_status.started()


async def _accept(
    listener: socket.socket, key: NodeKey, node: Controlled, tasks: trio.Nursery
) -> None:
    while True:
        await trio.lowlevel.wait_readable(listener)
        try:
            sock = trio.socket.from_stdlib_socket(listener.accept()[0])
        except OSError:  # The caller has left, or descriptors have run out for a while.
            await trio.sleep(0.1)
        else:
            tasks.start_soon(_talk, trio.SocketStream(sock), key, node)


async def _talk(stream: trio.SocketStream, key: NodeKey, node: Controlled) -> None:
    with stream.socket, trio.move_on_after(_TIMEOUT), suppress(trio.BrokenResourceError):
        data = b""
        while len(data) <= _LONGEST_CALL and (more := await stream.receive_some()):
            data += more
        try:
            answer = await _obey(_read(data, node.cluster, key), node)
        except QofabError as error:
            answer = {"error": str(error)}
        await stream.send_all(json.dumps(answer).encode())


def _read(data: bytes, cluster: Cluster, key: NodeKey) -> Approve | Withdraw | None:
    try:
        request = json.loads(data)
        if request["version"] != _VERSION:
            raise QofabError("the node runs another version of qofab: use its own command")
        if request["key"] != key.public_key.hex():
            raise QofabError("the node that runs on this store has another key")
        if request["chain"] != cluster.chain.hex():
            raise QofabError(f"the node on this store runs another cluster, {cluster.fingerprint}")
        if "approve" in request:
            share = bytes.fromhex(request.get("coin_share", "")) or None
            return Approve(_cluster(request["approve"]), coin_share=share)
        return Withdraw(_cluster(request["withdraw"])) if "withdraw" in request else None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise QofabError("the node cannot read this call") from None


async def _obey(order: Approve | Withdraw | None, node: Controlled) -> dict[str, Any]:
    if isinstance(order, Approve):
        await node.approve(order.successor, coin_share=order.coin_share)
        _log.info("the operator has approved cluster %s", order.successor.fingerprint)
    elif order is not None:
        check_approved(order.successor, node.cluster, node.approvals())
        await node.withdraw(order.successor)
        _log.info("the operator has withdrawn cluster %s", order.successor.fingerprint)
    approvals = [
        (each.digest.hex(), each.nodes, each.successor and bytes(each.successor).hex())
        for each in node.approvals()
    ]
    now = node.statistics()
    return {
        "cluster": bytes(node.cluster).hex(),
        "in_force": now.standing != "waiting" or now.obstacle is not None,
        "standing": now.standing,
        "approvals": approvals,
    }


def check_approved(successor: Cluster, in_force: Cluster, approvals: tuple[Approval, ...]) -> None:
    """An operator who names the wrong file must not believe that the approval is gone."""
    if successor.identity == in_force.identity:
        raise ConfigError(f"cluster {successor.fingerprint} is in force: only a successor ends it")
    if all(each.successor != successor for each in approvals):
        raise ConfigError(f"this node has no approval of that file of {successor.fingerprint}")


def _cluster(text: str) -> Cluster:
    return Cluster.from_bytes(bytes.fromhex(text))


def _path(store: FilePath) -> Path:
    return beside(Path(os.path.realpath(store)), "control")


@contextmanager
def _listening(path: Path) -> Iterator[socket.socket]:
    with suppress(FileNotFoundError):
        if stat.S_ISSOCK(path.lstat().st_mode):
            path.unlink()
    with socket.socket(socket.AF_UNIX) as listener:
        with _address(path) as address:
            listener.bind(address)
        try:
            path.chmod(0o600)  # Nobody can connect before `listen`.
            listener.listen()
            listener.setblocking(False)
            with withheld_from_children(listener.fileno()):
                yield listener
        finally:
            with suppress(OSError):
                path.unlink()


@contextmanager
def _address(path: Path) -> Iterator[str]:
    """On Linux, a path that is too long is reached through a descriptor of its folder."""
    if len(os.fsencode(path)) <= _LONGEST_PATH:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
