"""Clients that speak to a gateway byte by byte. Each loopback address is a client."""

import sys
from contextlib import suppress

import pytest
import trio
from gateways import port_of

needs_many_addresses = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127/8")

OTHER = "127.0.0.2"
RAW = {"content-type": "application/octet-stream"}
UPGRADE = (
    b"GET /v1/stream HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)


async def dial(url, source=OTHER):
    return await trio.open_tcp_stream("127.0.0.1", port_of(url), local_address=source)


async def all_of(connection):
    data = b""
    with suppress(trio.BrokenResourceError):
        async for chunk in connection:
            data += chunk
    return data


ONCE = {"connection": "close"}
"""A kept connection could be used again just as the gateway closes it for being idle."""


async def gauge(site, name):
    lines = (await site.monitor.get("/metrics", headers=ONCE)).text.splitlines()
    return next(
        float(line.split()[1]) for line in lines if line.startswith(f"qofab_gateway_{name} ")
    )


def frame(opcode, data, length=None):
    """With a mask of zeros."""
    size = len(data) if length is None else length
    head = bytes([0x80 | size]) if size < 126 else b"\xff" + size.to_bytes(8)
    return bytes([opcode]) + head + bytes(4) + data
