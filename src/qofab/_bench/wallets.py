"""Separate wallets: each connects, submits one payload, gets its receipt and leaves.

They speak the documented protocol and import nothing of qofab, so that `benchmarks/wallets.py` can
aim the same load at the gateway of any commit.
"""

import json
import re
import struct
from base64 import b64decode
from hashlib import sha256
from typing import Any

import trio
from websockets.trio.client import connect


async def one_request(port: int, payload: bytes) -> bytes:
    async with await trio.open_tcp_stream("127.0.0.1", port) as connection:
        answer = await _call(connection, "POST /v1/submit?wait=60", payload)
    return b64decode(answer["receipts"][0]["receipt"])


async def two_requests(port: int, payload: bytes) -> bytes:
    async with await trio.open_tcp_stream("127.0.0.1", port) as connection:
        [id] = (await _call(connection, "POST /v1/submit", payload))["ids"]
        answer = await _call(connection, f"GET /v1/receipts/{id}?wait=60", b"")
    return b64decode(answer["receipt"])


async def stream(port: int, payload: bytes) -> bytes:
    url = f"ws://127.0.0.1:{port}/v1/stream"
    async with connect(url, proxy=None, compression=None, ping_interval=None) as socket:
        await socket.send(struct.pack(">BIII", 1, 0, 1, len(payload)) + payload)
        await socket.send(struct.pack(">BI", 2, 1) + sha256(payload).digest())
        return max([await socket.recv(decode=False) for _ in range(2)])[5:]  # That of kind 2.


async def _call(connection: trio.SocketStream, call: str, body: bytes) -> Any:
    await connection.send_all(
        f"{call} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/octet-stream\r\n"
        f"Content-Length: {len(body)}\r\n\r\n".encode()
        + body
    )
    answer = b""
    async for data in connection:
        head, _, body = (answer := answer + data).partition(b"\r\n\r\n")
        if (length := re.search(rb"(?i)content-length: (\d+)", head)) and len(body) == int(
            length[1]
        ):
            break
    if not answer.startswith(b"HTTP/1.1 200"):
        raise RuntimeError(f"the gateway answered {answer[:300]!r}")
    return json.loads(body)


WAYS = {"http": one_request, "http-twice": two_requests, "stream": stream}
"""Each takes a gateway's port on this machine and a payload, and returns the receipt's bytes."""
