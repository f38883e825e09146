"""Runs the exchange as four processes, with a wallet and a follower, and replaces a lost node.

    python examples/whole_chain

It needs the extra `gateway`. Each validator has a folder of its own, as if it were a machine.
"""

import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path

import trio
from exchange import DOLLARS, TOKENS, Exchange, send_order

import qofab
from qofab.client import open_client
from qofab.errors import PrunedError


def free_addresses(number):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(number)
        ]
        return [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]


class Machine:
    def __init__(self, stack, folder, cluster, key, gateway):
        self.folder = folder
        folder.mkdir()
        qofab.save_cluster(cluster, folder / "cluster.toml")
        qofab.save_key(key, folder / "node.key")
        script = Path(__file__).with_name("exchange.py")
        command = [sys.executable, script, "cluster.toml", "node.key", "node.db", gateway]
        with (folder / "out").open("w") as out, (folder / "log").open("w") as log:
            self.process = subprocess.Popen(command, cwd=folder, stdout=out, stderr=log)
        stack.callback(self.kill)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def hashes(self, kind):
        """The state's hash by height, from the lines that start with `kind`."""
        if self.process.poll() is not None:
            raise SystemExit(f"a validator has stopped:\n{(self.folder / 'log').read_text()}")
        lines = map(str.split, (self.folder / "out").read_text().split("\n")[:-1])
        return {int(height): hash for word, height, hash in lines if word == kind}

    def approve(self, successor):
        qofab.save_cluster(successor, self.folder / "draft.toml")
        (self.folder / "draft.toml").rename(self.folder / "approved.toml")


class Wallet:
    def __init__(self, client):
        self._client = client
        self._nonces = count()

    async def trade(self, orders=1, *, nonce=None, lifetime=60):
        for _ in range(orders):
            used = next(self._nonces) if nonce is None else nonce
            terms = {"least": 900, "nonce": used, "expiry": int(time.time()) + lifetime}
            receipt = await send_order(self._client, 0, (DOLLARS, TOKENS)[used % 2], 1000, **terms)
        return receipt


async def follow(client, state, hashes):
    """A follower holds no key and trusts no gateway. It verifies and executes every block."""
    async for block in client.blocks():
        state.apply(client.cluster.chain, block)
        hashes[block.height] = state.hash()


async def is_pruned(client):
    try:
        await anext(client.blocks(start=1))
    except PrunedError as error:
        print(f"the history now starts at height {error.floor}")
        return True
    return False


async def until(condition):
    while not condition():
        await trio.sleep(0.05)


async def main(folder, stack):
    addresses = free_addresses(8)
    addresses, gateways = addresses[:4], addresses[4:]
    cluster, keys = qofab.generate_cluster(
        4, addresses=addresses, timestamps=True, epoch_heights=4, remember_epochs=2
    )
    start = partial(Machine, stack)
    machines = [start(folder / f"{i}", cluster, keys[i], gateways[i]) for i in range(4)]
    state, hashes = Exchange(), {}
    async with open_client(cluster, gateways) as client, trio.open_nursery() as nursery:
        await until(
            lambda: all(m.hashes("block") == {} for m in machines) and not client.problems()
        )
        nursery.start_soon(follow, client, state, hashes)
        wallet = Wallet(client)
        await wallet.trade(4)
        await wallet.trade(nonce=0, lifetime=9999)  # New bytes, so only its nonce stops it.
        receipt = await wallet.trade(lifetime=-60)
        print(f"six sealed orders are in, the last at height {receipt.height}")

        machines[3].kill()
        shutil.rmtree(machines[3].folder)
        print("validator 3 is killed, and its disk is deleted")
        await wallet.trade(8)
        while not await is_pruned(client):
            await wallet.trade(3)

        key = qofab.generate_key()
        successor = cluster.successor(
            members=[*cluster.members[:3], qofab.make_member(key, addresses[3])]
        )
        for machine in machines[:3]:
            machine.approve(successor)
        machines[3] = start(folder / "3", successor, key, gateways[3])
        await until(lambda: machines[3].hashes("snapshot"))
        height = min(machines[3].hashes("snapshot"))
        print(f"its replacement has a new key, and joins from the snapshot of height {height}")

        machines.pop(0).kill()
        print("validator 0 is killed too, so nothing is ordered without the replacement")
        last = (await wallet.trade(3)).height
        await until(lambda: last in hashes and all(last in m.hashes("block") for m in machines))
        nursery.cancel_scope.cancel()

    print(f"orders: {state.outcomes}")
    for machine in machines:
        if machine.hashes("block")[last] != hashes[last]:
            raise SystemExit(f"validator {machine.folder.name} differs from the follower")
    print(f"validators 1 to 3 and the follower agree at height {last}: {hashes[last]}")


async def within_time(folder, stack):
    with trio.fail_after(240):
        await main(folder, stack)


with tempfile.TemporaryDirectory() as name, ExitStack() as processes:
    trio.run(within_time, Path(name), processes)
