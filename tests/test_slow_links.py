"""What a running node says when a link is too narrow for the load."""

import math
from contextlib import AsyncExitStack

import trio

import qofab
from qofab.storage import MemoryStore
from qofab.transports.memory import MemoryNetwork

SLOW = 3


class Throttled:
    """Frames to the slow node leave at `rate` bytes a second."""

    def __init__(self, inner, rate):
        self.inner, self.rate = inner, rate
        self.waiting, self.leaving = trio.open_memory_channel(math.inf)

    def send(self, to, frame):
        if to == SLOW:
            self.waiting.send_nowait(frame)
        else:
            self.inner.send(to, frame)

    async def run(self, receive, *, task_status):
        async with trio.open_nursery() as nursery:
            await nursery.start(self.inner.run, receive)
            task_status.started()
            async for frame in self.leaving:
                await trio.sleep(len(frame) / self.rate)
                self.inner.send(SLOW, frame)


async def test_a_node_names_its_bottleneck_and_says_that_it_falls_behind(autojump_clock, caplog):
    cluster, keys = qofab.generate_cluster(4)
    network = MemoryNetwork(cluster)
    async with AsyncExitStack() as stack:
        opening = [
            qofab.open_node(cluster, k, Throttled(network.transport(k), 1e5), MemoryStore())
            for k in keys
        ]
        nodes = [await stack.enter_async_context(each) for each in opening]
        await trio.sleep(10)
        assert not caplog.messages
        for number in range(40):
            await nodes[0].submit(bytes([number]) * 200_000)
            await trio.sleep(0.3)
        assert "the link of node 3 with node 1 is the bottleneck" in caplog.text
        assert "node 3 is falling behind" in caplog.text
        await nodes[SLOW].wait_level()
        await trio.sleep(10)
    assert "node 3 has caught up" in caplog.text
    assert "node 0 is falling behind" not in caplog.text
    assert "node 0 with node 1" not in caplog.text
