"""A small chain of signed transfers, whose application keeps its state in a file of its own.

Four validators run in one process. This script starts that process, kills it part-way, and starts
it again. Each file says its height, so qofab applies every transfer exactly once.
"""

import json
import os
import struct
import subprocess
import sys
import tempfile
from contextlib import AsyncExitStack, suppress
from hashlib import sha256
from pathlib import Path

import trio
from nacl.exceptions import CryptoError
from nacl.signing import SigningKey

import qofab
from qofab.storage import SqliteStore
from qofab.transports.memory import MemoryNetwork

ACCOUNTS = [SigningKey(bytes([number]) * 32) for number in range(3)]  # guessable: a demo only
TRANSFER = struct.Struct(">BBQQ")  # payer, payee, amount, the payer's nonce
PLAN = [(i % 3, (i + 1) % 3, 1000 if i == 20 else i % 7, i) for i in range(30)]


def sign(fields):
    return bytes(ACCOUNTS[fields[0]].sign(TRANSFER.pack(*fields)))


class Bank(qofab.Application):
    def __init__(self, path):
        self._path, self.balances, self.seen, self.nonces = path, [100] * 3, 0, qofab.Nonces()
        if path.exists():
            self.height, self.balances, self.seen, nonces = json.loads(path.read_text())
            self.nonces = qofab.Nonces.from_bytes(bytes.fromhex(nonces))

    def execute(self, block):
        results = [self.transfer(entry.payload or b"") for entry in block.entries]
        self.seen += len(results)
        state = json.dumps([self.balances, bytes(self.nonces).hex()])
        return qofab.Outcome(results, sha256(state.encode()).digest())

    def transfer(self, payload):
        """A transfer that fails uses up its nonce, so it cannot succeed later."""
        with suppress(struct.error, IndexError, CryptoError):
            payer, payee, amount, nonce = TRANSFER.unpack(payload[64:])
            ACCOUNTS[payer].verify_key.verify(payload)
            if self.nonces.take(bytes([payer]), nonce) and self.balances[payer] >= amount:
                self.balances[payee] += amount
                self.balances[payer] -= amount
                return b"paid"
        return b"rejected"

    def commit(self):
        """The state and its height change together."""
        with self._path.with_suffix(".new").open("w") as file:
            json.dump([self.height, self.balances, self.seen, bytes(self.nonces).hex()], file)
            file.flush()
            os.fsync(file.fileno())
        self._path.with_suffix(".new").replace(self._path)


async def serve(folder, count):
    """Run the validators, give all of them the first `count` transfers, and print the results."""
    cluster, nodes = qofab.load_cluster(folder / "cluster.toml"), []
    network = MemoryNetwork(cluster)
    async with AsyncExitStack() as stack:
        for number in range(cluster.n):
            key, bank = qofab.load_key(folder / f"{number}.key"), Bank(folder / f"{number}.json")
            store = stack.enter_context(SqliteStore(folder / f"{number}.db"))
            opening = qofab.open_node(cluster, key, network.transport(key), store, app=bank)
            nodes.append(await stack.enter_async_context(opening))
        with trio.fail_after(120):
            for payload in map(sign, PLAN[:count]):
                for node in nodes:
                    await node.submit(payload)
                result = await nodes[0].result(payload)
                print(result.data.decode(), flush=True)
            for node in nodes:
                await node.wait_executed(result.height)


def main(folder):
    cluster, keys = qofab.generate_cluster(4)
    qofab.save_cluster(cluster, folder / "cluster.toml")
    for number, key in enumerate(keys):
        qofab.save_key(key, folder / f"{number}.key")
    command = [sys.executable, __file__, folder]

    with subprocess.Popen([*command, "20"], stdout=subprocess.PIPE) as process:
        for _ in range(11):
            process.stdout.readline()
        process.kill()
    stopped = Bank(folder / "0.json")
    print(f"killed at height {stopped.height}, after {stopped.seen} transfers")

    results = subprocess.check_output([*command, str(len(PLAN))], text=True).split()
    last, *others = [Bank(folder / f"{number}.json") for number in range(cluster.n)]
    print(f"resumed up to height {last.height}, after {last.seen} transfers")
    print(f"balances {last.balances}, {results.count('rejected')} rejected")
    assert all(bank.balances == last.balances for bank in others)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        trio.run(serve, Path(sys.argv[1]), int(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as folder:
            main(Path(folder))
