"""A TCP relay on loopback that makes every connection through it narrow and long."""

import socket
from contextlib import suppress

import trio

_SLICE = 0.01
"""Bytes go on in pieces of this many seconds of the link."""


class Relay:
    """Each direction of each connection carries `bits` a second, and delays them by `delay`.

    The relay reads no faster than that, so what waits stays with the sender, as on a real link.
    """

    def __init__(self, target_port, delay, bits):
        self._target_port = target_port
        self._delay = delay
        self._rate = bits / 8
        self._piece = int(min(max(self._rate * _SLICE, 512), 2**18))

    async def run(self, port=0, *, task_status=trio.TASK_STATUS_IGNORED):
        """Listen on the port, and report it once it is open."""
        [listener] = await trio.open_tcp_listeners(port, host="127.0.0.1")
        listener.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, max(self._piece, 2**16))
        task_status.started(listener.socket.getsockname()[1])
        await trio.serve_listeners(self._serve, [listener])

    async def _serve(self, near):
        with suppress(OSError):
            async with (
                await trio.open_tcp_stream("127.0.0.1", self._target_port) as far,
                trio.open_nursery() as nursery,
            ):
                for source, sink in (near, far), (far, near):
                    entry, exit = trio.open_memory_channel(int(2 * self._delay / 0.001) + 16)
                    nursery.start_soon(self._throttle, source, entry)
                    nursery.start_soon(self._hand_over, exit, sink, nursery.cancel_scope)

    async def _throttle(self, source, wire):
        free_at = 0
        with wire, suppress(trio.BrokenResourceError):
            while data := await source.receive_some(self._piece):
                # A wake-up that comes a little late must not cost the link its time.
                free_at = max(free_at, trio.current_time() - _SLICE) + len(data) / self._rate
                await wire.send((max(free_at, trio.current_time()) + self._delay, data))
                await trio.sleep_until(max(free_at, trio.current_time() + 0.001))

    async def _hand_over(self, wire, sink, connection):
        with suppress(trio.BrokenResourceError):
            async for arrival, data in wire:
                await trio.sleep_until(arrival)
                await sink.send_all(data)
        connection.cancel()
