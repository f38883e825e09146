"""A small chain: signed transfers, and a hash of the state after each block.

Four validators run in one process, each with qofab's store and a state file of its own. This
script starts that process, kills it part-way, and starts it again. Each validator then asks for
the blocks after its last height, so every transfer is applied exactly once.

qofab delivers equal bytes only once, but only within one cluster: after a move to a new one, anyone
can send an old transfer again. So the chain's own state guards against replays, with nonces.
"""

import json
import os
import struct
import subprocess
import sys
import tempfile
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

import trio
from nacl.exceptions import CryptoError
from nacl.signing import SigningKey

import qofab
from qofab.errors import RefusedError
from qofab.storage import SqliteStore
from qofab.transports.memory import MemoryNetwork

ACCOUNTS = [SigningKey(bytes([number]) * 32) for number in range(3)]  # guessable: a demo only
TRANSFER = struct.Struct(">BBQQ")  # payer, payee, amount, the payer's nonce
GENESIS = {
    "height": 0,
    "balances": [100, 100, 100],
    "nonces": [0, 0, 0],  # The least that each account may still use.
    "seen": 0,
    "rejected": 0,
    "hash": "",
}
PLAN = [(i % 3, (i + 1) % 3, 1000 if i == 20 else i % 7, i // 3) for i in range(30)]


def sign(fields, account):
    return bytes(ACCOUNTS[account].sign(TRANSFER.pack(*fields)))


def validate(payload):
    """It must give the same answer everywhere and always, so it cannot look at the state."""
    with suppress(struct.error, IndexError, CryptoError):
        payer, payee, _, _ = TRANSFER.unpack(payload[64:])
        ACCOUNTS[payer].verify_key.verify(payload)
        return payee < len(ACCOUNTS)
    return False


def execute(old, block):
    """A payer's nonces must rise. A failed transfer uses up its own, so it cannot succeed later."""
    balances, nonces, rejected = list(old["balances"]), list(old["nonces"]), old["rejected"]
    for payload in block.payloads:
        payer, payee, amount, nonce = TRANSFER.unpack(payload[64:])
        is_new = nonce >= nonces[payer]
        nonces[payer] = max(nonces[payer], nonce + 1)
        if is_new and balances[payer] >= amount:
            balances[payer] -= amount
            balances[payee] += amount
        else:
            rejected += 1
    seen = old["seen"] + len(block.payloads)
    state = {"height": block.height, "balances": balances, "nonces": nonces}
    state |= {"seen": seen, "rejected": rejected}
    content = json.dumps([old["hash"], block.delivery.digest.hex(), state])
    return state | {"hash": sha256(content.encode()).hexdigest()}


def load(path):
    return json.loads(path.read_text()) if path.exists() else GENESIS


def save(state, path):
    """The state and its height change together. If a crash loses them, they are made again."""
    with path.with_suffix(".new").open("w") as file:
        json.dump(state, file)
        file.flush()
        os.fsync(file.fileno())
    path.with_suffix(".new").replace(path)


async def validator(folder, number, cluster, network, nodes, finished):
    key, path = qofab.load_key(folder / f"{number}.key"), folder / f"{number}.json"
    state, link = load(path), network.transport(key)
    with SqliteStore(folder / f"{number}.db") as store:
        async with qofab.open_node(cluster, key, link, store, validate=validate) as node:
            nodes.append(node)
            async for block in node.blocks(start=state["height"] + 1):
                save(state := execute(state, block), path)
                if number == 0:
                    print(state["seen"], flush=True)
                if state["seen"] == len(PLAN):
                    finished.append(number)


async def serve(folder, count):
    """Run the validators, and a client that sends the first `count` transfers to all of them."""
    cluster, nodes, finished = qofab.load_cluster(folder / "cluster.toml"), [], []
    network = MemoryNetwork(cluster)
    with trio.fail_after(60):
        async with trio.open_nursery() as nursery:
            for number in range(cluster.n):
                nursery.start_soon(validator, folder, number, cluster, network, nodes, finished)
            await until(lambda: len(nodes) == cluster.n)
            with suppress(RefusedError):
                await nodes[0].submit(sign((0, 1, 100, 0), account=1))
                raise AssertionError("a forged transfer was taken")
            for fields in PLAN[:count]:
                for node in nodes:
                    await node.submit(sign(fields, account=fields[0]))
            await until(lambda: len(finished) == cluster.n)
            nursery.cancel_scope.cancel()


async def until(condition):
    while not condition():
        await trio.sleep(0.01)


def main(folder):
    cluster, keys = qofab.generate_cluster(4)
    qofab.save_cluster(cluster, folder / "cluster.toml")
    for number, key in enumerate(keys):
        qofab.save_key(key, folder / f"{number}.key")
    command = [sys.executable, __file__, folder]

    with subprocess.Popen([*command, "20"], stdout=subprocess.PIPE) as process:
        next(seen for seen in process.stdout if int(seen) >= 10)
        process.kill()
    stopped = load(folder / "0.json")
    print(f"killed at height {stopped['height']}, after {stopped['seen']} transfers")

    subprocess.run([*command, str(len(PLAN))], stdout=subprocess.DEVNULL, check=True)
    last, *others = [load(folder / f"{number}.json") for number in range(cluster.n)]
    print(f"resumed up to height {last['height']}, after {last['seen']} transfers")
    print(f"balances {last['balances']}, {last['rejected']} rejected, hash {last['hash']}")

    replayed = GENESIS
    with SqliteStore(folder / "0.db", read_only=True) as store:
        for block in qofab.Replica(cluster, keys[0], store).blocks():
            replayed = execute(replayed, block)
    assert all(state == last for state in [*others, replayed])
    assert (last["seen"], last["rejected"], sum(last["balances"])) == (len(PLAN), 1, 300)
    print("all validators agree with a replay that was never interrupted")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        trio.run(serve, Path(sys.argv[1]), int(sys.argv[2]))
    else:
        with tempfile.TemporaryDirectory() as folder:
            main(Path(folder))
