"""A host that drives `Replica` itself. It does no I/O, so any event loop will do: here, asyncio.

The four nodes share this process, and queues stand in for the network. Over real sockets the host
must also authenticate each frame's sender.
"""

import asyncio
import sys
from contextlib import suppress

import qofab
from qofab import events
from qofab.storage import MemoryStore


class Host:
    def __init__(self, cluster, key, hosts):
        self.me, self.hosts, self.store = cluster.index(key), hosts, MemoryStore()
        self.replica = qofab.Replica(cluster, key, self.store)
        self.inbox, self.deliveries, self.timers = asyncio.Queue(4096), asyncio.Queue(), {}
        self.inbox.put_nowait(events.Start())

    async def run(self):
        while True:
            ready = [await self.inbox.get()]
            ready += [self.inbox.get_nowait() for _ in range(self.inbox.qsize())]
            for effect in self.replica.handle_all(ready):
                await self.perform(effect)

    async def perform(self, effect):
        match effect:
            case events.Persist():  # It must be stored before any later effect is acted on.
                await asyncio.to_thread(self.store.write, effect)
            case events.Send(to, frame):
                for peer in to:
                    with suppress(asyncio.QueueFull):  # The replica resends what is lost.
                        self.hosts[peer].inbox.put_nowait(events.Received(self.me, frame))
            case events.SetTimer(timer, delay):
                if timer in self.timers:
                    self.timers[timer].cancel()
                self.timers[timer] = asyncio.create_task(self.fire(timer, delay))
            case events.Deliver():
                self.deliveries.put_nowait(effect)
            case events.Refused(_, reason) | events.Halt(reason):
                raise RuntimeError(f"node {self.me}: {reason}")

    async def fire(self, timer, delay):
        await asyncio.sleep(delay)
        await self.inbox.put(events.TimerFired(timer))

    async def collect(self, count):
        payloads = []
        while len(payloads) < count:
            payloads += (await self.deliveries.get()).payloads
        return payloads


async def main():
    cluster, keys = qofab.generate_cluster(4)
    payloads = [b"order %d" % number for number in range(100)]
    hosts = []
    hosts += [Host(cluster, key, hosts) for key in keys]
    async with asyncio.timeout(60), asyncio.TaskGroup() as group:
        tasks = [group.create_task(host.run()) for host in hosts]
        for start in range(0, len(payloads), 10):
            for host in hosts:  # A client sends to all nodes.
                await host.inbox.put(events.Submit(payloads[start : start + 10]))
            await asyncio.sleep(0.01)
        orders = [await host.collect(len(payloads)) for host in hosts]
        for task in tasks:
            task.cancel()
    assert orders == [payloads] * len(hosts)
    assert "trio" not in sys.modules
    print(f"{len(hosts)} nodes delivered {len(payloads)} payloads in the order sent, without trio")


if __name__ == "__main__":
    asyncio.run(main())
