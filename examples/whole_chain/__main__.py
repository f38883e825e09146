"""Runs the exchange as four processes, one of them with a bug, and replaces that one.

    python examples/whole_chain

It needs the extra `gateway`. Each validator is the command `qofab run`, with a folder of its own.
"""

import json
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from itertools import count
from pathlib import Path

import trio
from exchange import DOLLARS, FEE, TOKENS, Exchange, balance, send_change, send_order

import qofab
from qofab.client import open_client
from qofab.errors import PrunedError


def free_addresses(number):
    with ExitStack() as stack:
        ports = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(number)]
        return [f"127.0.0.1:{port.getsockname()[1]}" for port in ports]


def start(stack, folder, cluster, key, gateway, app="exchange:Exchange"):
    folder.mkdir()
    qofab.save_cluster(cluster, folder / "cluster.toml")
    qofab.save_key(key, folder / "node.key")
    command = [sys.executable, "-m", "qofab", "run", folder / "cluster.toml", folder / "node.key"]
    command += ["--app", app, "--keep-heights", "12", "--gateway", gateway]
    with (folder / "log").open("w") as log:
        quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": log}
        process = stack.enter_context(subprocess.Popen(command, cwd=Path(__file__).parent, **quiet))
    stack.callback(process.kill)
    return process


async def logged(folder, words):
    while not (lines := [s for s in (folder / "log").read_text().splitlines() if words in s]):
        await trio.sleep(0.05)
    return lines[0][lines[0].index(words) :]


class Wallet:
    """It keeps its own books from its proven results."""

    def __init__(self, client):
        self._client, self._nonces, self.books = client, count(), [100_000, 100_000]

    async def trade(self, *, nonce=None, lifetime=60):
        nonce = next(self._nonces) if nonce is None else nonce
        sold, expiry = (DOLLARS, TOKENS)[nonce % 2], int(time.time()) + lifetime
        result = await send_order(self._client, 1, sold, 1000, least=9, nonce=nonce, expiry=expiry)
        self.books[DOLLARS] -= FEE
        if result["status"] == "filled":
            self.books[sold] -= 1000
            self.books[1 - sold] += result["bought"]
        return result["status"]

    async def trade_until_pruned(self, height):
        try:
            while await anext(self._client.blocks(start=height)):
                await self.trade()
        except PrunedError as error:
            print(f"the history now starts at height {error.floor}")


async def main(folder, stack):
    addresses = free_addresses(10)
    gateways = addresses[5:]
    cluster, keys = qofab.generate_cluster(
        4, addresses=addresses[:4], timestamps=True, epoch_heights=4
    )
    apps = ["exchange:Exchange"] * 3 + ["buggy:RoundsUp"]
    nodes = [
        start(stack, folder / f"{i}", cluster, keys[i], gateways[i], apps[i]) for i in range(4)
    ]
    async with open_client(cluster, gateways, secret=bytes(32)) as client:
        wallet = Wallet(client)
        statuses = [await wallet.trade(), await wallet.trade(nonce=0, lifetime=99)]
        print("three sealed orders:", *statuses, await wallet.trade(lifetime=-60))
        print("validator 3", await logged(folder / "3", "has stopped executing"))
        await wallet.trade_until_pruned(1)

        key = qofab.generate_key()
        members = [*cluster.members[:3], qofab.make_member(key, addresses[4])]
        successor = cluster.successor(members=members)
        print("a transaction replaces it:", (await send_change(client, successor))["status"])
        start(stack, folder / "4", successor, key, gateways[4])
        print("its replacement", await logged(folder / "4", "has the snapshot"))
        await logged(folder / "3", "it may be stopped")
        nodes[3].kill()
        await wallet.trade_until_pruned((await client.query(b"\1")).height)

        nodes[0].kill()
        print("validator 0 is killed, so nothing is ordered without the replacement")
        await wallet.trade()
        asked, height = await balance(client, 1), (await client.query(b"\1")).height

    async with open_client(cluster, gateways) as client:
        await client.follow(full_node := Exchange(), until=height)
    print(f"the wallet's books: {wallet.books}, and its query: {asked}")
    if not list(asked.values()) == wallet.books == full_node.balances[1]:
        raise SystemExit(f"they differ, and a new full node has {full_node.balances[1]}")
    print(f"a new full node agrees: {json.loads(full_node.query(bytes([1])))}")


async def within_time(folder, stack):
    with trio.fail_after(240):
        await main(folder, stack)


with tempfile.TemporaryDirectory() as name, ExitStack() as processes:
    trio.run(within_time, Path(name), processes)
