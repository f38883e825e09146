"""An exchange on qofab: its rules, a validator, and what a wallet does. Copy this file.

Orders are signed, and sealed until their place is final, so no validator can trade ahead of one.
The application keeps no file of its own. After a restart, and on a new disk, it starts from the
newest snapshot and applies the blocks that follow.

    python exchange.py CLUSTER_FILE KEY_FILE STORE GATEWAY_ADDRESS
"""

import json
import logging
import struct
import sys
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from hashlib import sha256
from pathlib import Path

import trio
from nacl.exceptions import CryptoError
from nacl.signing import SigningKey

import qofab
from qofab.errors import PrunedError
from qofab.gateway import serve_gateway
from qofab.storage import SqliteStore
from qofab.transports.tcp import TcpTransport

ACCOUNTS = [SigningKey(bytes([number]) * 32) for number in range(3)]  # Guessable: a demo only.
ORDER = struct.Struct(">BBQQQQ")  # account, coin sold, amount, least bought, nonce, expiry
DOLLARS, TOKENS = 0, 1
FEE = 1
KEPT_HEIGHTS = 12
"""Wallets and followers can ask for this much history. A real chain keeps days of it."""


# The wallet's side. Signatures cover the chain's identity, so they are worthless on another chain.


def sign(chain, account, purpose, data):
    return ACCOUNTS[account].sign(chain + purpose + data).signature


def is_signed(chain, account, purpose, data, signature):
    with suppress(IndexError, ValueError, CryptoError):
        ACCOUNTS[account].verify_key.verify(chain + purpose + data, signature)
        return True
    return False


async def send_order(client, account, sold, amount, *, least, nonce, expiry):
    """Returns the verified receipt. The label shows who pays the fee, and nothing of the order."""
    chain, order = client.cluster.chain, ORDER.pack(account, sold, amount, least, nonce, expiry)
    return await client.submit(
        order + sign(chain, account, b"order", order),
        label=lambda signer: bytes([account]) + sign(chain, account, b"fee", signer),
    )


def payer(chain, signer, label):
    """The account that has agreed to pay for the envelope of `signer`, or None."""
    return label[0] if label and is_signed(chain, label[0], b"fee", signer, label[1:]) else None


# The rules. They use only integers and the block, so every validator reaches the same state.


@dataclass
class Exchange:
    height: int = 0
    pool: list = field(default_factory=lambda: [1_000_000, 1_000_000])
    balances: list = field(default_factory=lambda: [[100_000, 100_000] for _ in ACCOUNTS])
    nonces: list = field(default_factory=lambda: [0] * len(ACCOUNTS))
    outcomes: dict = field(default_factory=dict)

    def __bytes__(self):
        return json.dumps(asdict(self), sort_keys=True).encode()

    def hash(self):
        return sha256(bytes(self)).hexdigest()

    def apply(self, chain, block):
        for payload in block.payloads:
            outcome = self._trade(chain, payload, block.time)
            self.outcomes[outcome] = self.outcomes.get(outcome, 0) + 1
        self.height = block.height

    def _trade(self, chain, payload, now):
        """A faulty validator can get any bytes into a block, so everything is checked here."""
        order, signature = payload[: ORDER.size], payload[ORDER.size :]
        if not (signature and is_signed(chain, order[0], b"order", order, signature)):
            return "forged"
        account, sold, amount, least, nonce, expiry = ORDER.unpack(order)
        # qofab forgets old payloads in the end, so the nonce stops replays.
        if nonce < self.nonces[account]:
            return "replayed"
        self.nonces[account] = nonce + 1
        balance = self.balances[account]
        balance[DOLLARS] -= (fee := min(FEE, balance[DOLLARS]))
        self.pool[DOLLARS] += fee
        if now > expiry:
            return "expired"
        if sold not in (DOLLARS, TOKENS) or amount > balance[sold]:
            return "unfunded"
        bought = self.pool[1 - sold] * amount // (self.pool[sold] + amount)
        if bought < least:
            return "too dear"
        for coin, change in ((sold, -amount), (1 - sold, bought)):
            balance[coin] += change
            self.pool[coin] -= change
        return "filled"


# The validator.


class Validator:
    def __init__(self):
        self.node, self.state = None, Exchange()

    def admit(self, payload):
        """This node's own spam filter. Unlike `validate`, it may look at the state."""
        cluster = self.node.cluster
        found = qofab.read_label(cluster, payload)
        account = payer(cluster.chain, *found) if found else None
        return account is not None and self.state.balances[account][DOLLARS] >= FEE

    async def follow(self):
        while True:
            try:
                async for block in self.node.blocks(start=self.state.height + 1):
                    await self._apply(block)
                return
            except PrunedError:  # This node, or all its peers, no longer hold that block.
                snapshot = await self.node.fetch_snapshot()
                self.state = Exchange(**json.loads(snapshot.read()))
                print("snapshot", self.state.height, self.state.hash(), flush=True)

    async def _apply(self, block):
        self.state.apply(self.node.cluster.chain, block)
        print("block", block.height, self.state.hash(), flush=True)
        if block.ends_epoch:
            await self.node.save_snapshot(block.height, bytes(self.state))
            await self.node.prune(block.height - KEPT_HEIGHTS)

    async def approve_when_there(self, path):
        """The operator approves a change of members by putting its file next to the store."""
        while not path.exists():
            await trio.sleep(0.1)
        await self.node.approve(qofab.load_cluster(path))


async def main(cluster_file, key_file, store_file, gateway):
    cluster, key, app = qofab.load_cluster(cluster_file), qofab.load_key(key_file), Validator()
    with SqliteStore(store_file) as store:
        opening = qofab.open_node(cluster, key, TcpTransport(cluster, key), store, admit=app.admit)
        async with opening as app.node, trio.open_nursery() as nursery:
            await nursery.start(serve_gateway, app.node, gateway)
            nursery.start_soon(app.approve_when_there, Path(store_file).with_name("approved.toml"))
            await app.follow()


if __name__ == "__main__":
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    trio.run(main, *sys.argv[1:])
