"""A node with 1 GiB of address space, whose gateway has every limit exceeded at once."""

import os
import re
import resource
import struct
from collections import Counter
from contextlib import suppress
from functools import partial
from itertools import count
from pathlib import Path

import pytest
import trio
from cli_processes import lines
from gateways import BLOCKS, RECEIPT, http, message, submission
from strangers import UPGRADE, dial, frame, needs_many_addresses

import qofab

pytestmark = [needs_many_addresses, pytest.mark.long]

MIB = 2**20
POST = b"POST /v1/submit HTTP/1.1\r\nHost: x\r\nContent-Type: application/octet-stream\r\n"


async def test_the_node_goes_on_ordering_and_stays_under_512_mb(site):
    site.create(4)
    gateway, monitor = site.reserve(), site.reserve()
    capped = site.run(0, "--gateway", gateway, "--gateway-monitor", monitor, data=True)
    peer, *_ = [site.run(node, data=True) for node in (1, 2, 3)]
    resource.prlimit(capped.popen.pid, resource.RLIMIT_AS, (1024 * MIB,) * 2)
    capped.logs("the gateway serves clients")
    large = [b"%02d" % number * (MIB // 2) for number in range(24)]
    peer.feed(lines(large))
    capped.delivers(len(large))
    envelopes = [qofab.seal(site.cluster, b"%d" % number) for number in range(4000)]
    refusals = Counter()

    async def client(source, opening, again, *, reads):
        """Connect, send `opening`, then `again()` for ever, and start over when dropped."""

        async def read():
            async for data in connection:
                refusals.update(re.findall(rb"(one client|all clients)[a-z ]+\d+ ([a-z ]+)", data))

        while True:
            with suppress(OSError, ExceptionGroup):
                async with await dial(gateway, source) as connection, trio.open_nursery() as tasks:
                    if reads:
                        tasks.start_soon(read)
                    await connection.send_all(opening)
                    while True:
                        await connection.send_all(again() if again else b"\0")
                        await trio.sleep(0.01 if again else 2)
            await trio.sleep(0.5)

    def batch(payloads):
        return frame(0x82, submission(0, payloads))

    follow = [message(BLOCKS, at, struct.pack(">QI", 1 + 3 * at, 0)) for at in range(8)]
    follow += [message(RECEIPT, at, os.urandom(32)) for at in range(8, 64)]
    follower = UPGRADE + b"".join(frame(0x82, each) for each in follow) + frame(0x82, b"", 999)
    upload = POST + b"Content-Length: %d\r\n\r\n" % MIB
    asking = b"GET /v1/cluster HTTP/1.1\r\nHost: x\r\n\r\n"
    numbers = count()
    crowds = [  # Addresses, connections from each, what they send, and whether they read.
        (1, 1, UPGRADE, lambda: batch(envelopes), True),
        (1, 2, UPGRADE, lambda: batch([next(numbers).to_bytes(8) for _ in range(4096)]), True),
        (2, 2, UPGRADE, lambda: batch(large[:1]), True),
        (4, 2, b"", lambda: asking * 50, True),
        (2, 1, b"", lambda: asking.replace(b"cluster", b"blocks"), True),
        (1, 14, UPGRADE + frame(0x82, large[0], MIB + 999), None, False),
        (1, 66, upload + large[0][999:], None, True),
        (70, 1, upload + large[0][999:], None, True),
        (8, 60, follower, None, False),
        (4, 10, asking, None, True),
    ]
    async with trio.open_nursery() as nursery, http(f"http://{monitor}") as operator:
        for kind, (addresses, each, opening, again, reads) in enumerate(crowds):
            for number in range(addresses * each):
                source = f"127.0.{1 + kind}.{1 + number % addresses}"
                nursery.start_soon(partial(client, source, opening, again, reads=reads))
            await trio.sleep(0.3)
        for number in range(4):
            await trio.sleep(5)
            capped.feed(lines([payload := b"honest %d" % number]))
            with trio.fail_after(120):
                while payload not in capped.payloads:
                    assert capped.popen.poll() is None, capped.log
                    await trio.sleep(0.2)
            assert (await operator.get("/health/live")).status_code == 200
        nursery.cancel_scope.cancel()
    status = Path(f"/proc/{capped.popen.pid}/status").read_text()
    print(*re.findall(r"Vm(?:HWM|Peak).*", status), len(capped.payloads), "payloads")
    assert int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024 < 512e6
    limits = {b"connections open", b"bytes waiting"}
    assert {(who, each) for who in (b"one client", b"all clients") for each in limits} <= {
        *refusals
    }
    assert "MemoryError" not in capped.log
