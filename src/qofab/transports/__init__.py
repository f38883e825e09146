"""The transport contract, and the choice of one. They are in `memory`, `tcp` and `zeromq`."""

import socket
from collections.abc import Callable
from typing import Protocol

import trio

from qofab.cluster import Cluster, NodeKey

__all__ = ["Transport"]


class Transport(Protocol):
    """Carries frames of up to `cluster.max_frame` bytes between the members of one cluster.

    A frame arrives whole and under its true sender, and a frame sent again and again between
    correct nodes gets through in the end. Frames may be lost, repeated and reordered.

    To follow a change of members it also needs `set_members(members, max_frame)`, and may have
    `check_members(members)`. See docs/components.md.
    """

    async def run(
        self,
        receive: Callable[[int, bytes], None],
        *,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        """Open, call `task_status.started()`, and call `receive(sender, frame)` for each frame.

        Run until cancelled, then close everything. Raise `TransportError` if opening fails;
        nothing that a peer or a stranger does may raise.
        """

    def send(self, to: int, frame: bytes) -> None:
        """Try to send `frame`, without waiting or raising. Drop it if too much is queued."""


def make_transport(name: str, cluster: Cluster, key: NodeKey, listen: str | None) -> Transport:
    if name == "tcp":
        from qofab.transports.tcp import TcpTransport

        return TcpTransport(cluster, key, listen=listen)
    from qofab.transports.zeromq import ZmqTransport

    return ZmqTransport(cluster, key, listen=listen)


def free_ports(count: int) -> list[int]:
    """Loopback ports that the system will lend to nobody else for about a minute.

    Each is left in TIME_WAIT, so listening on it takes SO_REUSEADDR, as a restart does anyway.
    """
    ports = []
    for _ in range(count):
        with socket.create_server(("127.0.0.1", 0)) as server:
            ports.append(server.getsockname()[1])
            with socket.create_connection(server.getsockname()):
                server.accept()[0].close()
    return ports


def free_addresses(count: int) -> list[str]:
    return [f"127.0.0.1:{port}" for port in free_ports(count)]
