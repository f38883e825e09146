"""An exchange on qofab: its rules, and what a wallet sends. Copy this file.

Orders are signed, and sealed until their place is final, so no validator can trade ahead of one.
The cluster needs `--timestamps`, and no `remember_epochs`: a fee's voucher has no expiry, so anyone
could submit a forgotten envelope and have it charged again. A validator is:

    qofab run CLUSTER KEY --app exchange:Exchange --keep-heights 10000 --gateway HOST:PORT
"""

import json
import struct
from contextlib import suppress
from hashlib import sha256

from nacl.exceptions import CryptoError
from nacl.signing import SigningKey

import qofab

ACCOUNTS = [SigningKey(bytes([number]) * 32) for number in range(3)]  # Guessable: a demo only.
GOVERNOR = 0
ORDER = struct.Struct(">BBQQQQ")  # account, coin sold, amount, least bought, nonce, expiry
CHANGE = b"\xff"  # Then the next cluster. No account has this number.
DOLLARS, TOKENS = 0, 1
FEE = 1


# The wallet's side. Signatures cover the chain's identity, so they are worthless on another chain.


def sign(chain, account, purpose, data):
    return ACCOUNTS[account].sign(chain + purpose + data).signature


def is_signed(chain, account, purpose, data, signature):
    with suppress(IndexError, ValueError, CryptoError):
        ACCOUNTS[account].verify_key.verify(chain + purpose + data, signature)
        return True
    return False


async def send(client, account, purpose, data):
    """Returns the proven result. The label shows who pays the fee, and nothing of the order."""
    chain = client.cluster.chain
    result = await client.execute(
        data + sign(chain, account, purpose, data),
        label=lambda signer: bytes([account]) + sign(chain, account, b"fee", signer),
    )
    return json.loads(result.data)


async def send_order(client, account, sold, amount, *, least, nonce, expiry):
    order = ORDER.pack(account, sold, amount, least, nonce, expiry)
    return await send(client, account, b"order", order)


async def send_change(client, successor):
    return await send(client, GOVERNOR, b"change", CHANGE + bytes(successor))


async def balance(client, account):
    return json.loads((await client.query(bytes([account]))).data)


# The rules. They use only integers and the block, so every validator reaches the same state.


class Exchange(qofab.Application):
    def __init__(self):
        self.pool = [1_000_000, 1_000_000]
        self.balances = [[100_000, 100_000] for _ in ACCOUNTS]
        self.nonces = qofab.Nonces()
        self.successor = None

    def admit(self, payload):
        found = qofab.read_label(self.cluster, payload)
        return found is not None and self.payer(self.cluster.chain, *found) is not None

    def payer(self, chain, signer, label):
        """The account that has agreed to pay for the envelope of `signer`, and can. Or None."""
        agrees = label and is_signed(chain, label[0], b"fee", signer, label[1:])
        return label[0] if agrees and self.balances[label[0]][DOLLARS] >= FEE else None

    def execute(self, block):
        if self.successor and self.successor.parent != block.cluster.identity:
            self.successor = None
        results = [self.apply(block, entry) for entry in block.entries]
        results = [json.dumps({"status": s, "bought": b}).encode() for s, b in results]
        return qofab.Outcome(results, sha256(self.snapshot()).digest(), self.successor)

    def apply(self, block, entry):
        """A faulty validator can get any bytes into a block, so everything is checked here."""
        chain = block.cluster.chain
        if (payer := self.payer(chain, entry.signer, entry.label)) is None:
            return "unpaid", 0
        self.move(payer, DOLLARS, -FEE)
        if entry.payload is None:
            return entry.outcome, 0
        data, signature = entry.payload[:-64], entry.payload[-64:]
        if data[:1] == CHANGE and is_signed(chain, GOVERNOR, b"change", data, signature):
            return self.change(block.cluster, data[1:]), 0
        if len(data) == ORDER.size and is_signed(chain, data[0], b"order", data, signature):
            return self.trade(block.time, *ORDER.unpack(data))
        return "forged", 0

    def trade(self, now, account, sold, amount, least, nonce, expiry):
        if not self.nonces.take(bytes([account]), nonce):
            return "replayed", 0
        if now > expiry:
            return "expired", 0
        if sold not in (DOLLARS, TOKENS) or amount > self.balances[account][sold]:
            return "unfunded", 0
        if (bought := self.price(sold, amount)) < least:
            return "too dear", 0
        self.move(account, sold, -amount)
        self.move(account, 1 - sold, bought)
        return "filled", bought

    def price(self, sold, amount):
        return self.pool[1 - sold] * amount // (self.pool[sold] + amount)

    def move(self, account, coin, amount):
        self.balances[account][coin] += amount
        self.pool[coin] -= amount

    def change(self, cluster, data):
        with suppress(qofab.QofabError):
            if (successor := qofab.Cluster.from_bytes(data)).parent == cluster.identity:
                self.successor = successor
                return "approved"
        return "stale"

    def query(self, request):
        [account] = request
        dollars, tokens = self.balances[account]
        return json.dumps({"dollars": dollars, "tokens": tokens}).encode()

    def snapshot(self):
        successor = self.successor and bytes(self.successor).hex()
        return json.dumps([self.pool, self.balances, bytes(self.nonces).hex(), successor]).encode()

    def restore(self, snapshot):
        self.pool, self.balances, nonces, successor = json.loads(snapshot.read())
        self.nonces = qofab.Nonces.from_bytes(bytes.fromhex(nonces))
        self.successor = successor and qofab.Cluster.from_bytes(bytes.fromhex(successor))
