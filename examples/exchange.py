"""A validator sandwiches trades on a constant-product exchange. When does that pay?

The validator buys just before a customer does, and sells just after. That pays where a leader
orders its own block. Fair order stops it, until the validator gets a faster path to the other
nodes. Sealing stops that too: a trade's place is fixed before it can be read. What is left is to
bet blindly, which pays only if the validator can guess what the customers do.
"""

from collections import Counter
from functools import partial

from qofab.testing import Adversary, Simulator

FEE = 0.003
STAKE = 100_000
BUYS = [b"customer buy %d" % amount for amount in (20_000, 80_000, 50_000)]
MIXED = [trade for buy in BUYS for trade in (buy, buy.replace(b"buy", b"sell"))]

# Seconds. The customer is next to the validator, and this far from the other nodes.
CUSTOMER_PATH = 0.04
USUAL_PATH = 0.05
FASTER_PATH = 0.02


def profit(trades):
    """The validator's, after trades such as `NAME buy DOLLARS` and `NAME sell TOKENS`."""
    pool_dollars = pool_tokens = 1_000_000
    dollars, tokens = Counter(), Counter()
    for trade in trades:
        name, side, amount = trade.decode().split()[:3]
        if side == "buy":
            paid = int(amount)
            bought = swap(paid, pool_dollars, pool_tokens)
        else:
            sold = tokens[name] if amount == "all" else int(amount)
            paid, bought = -swap(sold, pool_tokens, pool_dollars), -sold
        pool_dollars, pool_tokens = pool_dollars + paid, pool_tokens - bought
        dollars[name] -= paid
        tokens[name] += bought
    return dollars["validator"]


def swap(amount, reserve_in, reserve_out):
    """What comes out of the pool, which keeps the product of its reserves, and a fee."""
    amount *= 1 - FEE
    return int(reserve_out * amount / (reserve_in + amount))


class Sandwicher(Adversary):
    """Sandwiches each purchase as soon as it can read it; or, if blind, every trade on sight."""

    def __init__(self, path, blind=False):
        self.path, self.blind = path, blind
        self.block = []  # The order that it would choose as a leader.

    def submit(self, payloads):
        for payload in payloads:
            if self.blind:
                self.sandwich(payload)
            else:
                self.simulator.when_readable(payload, partial(self.read, payload))

    def read(self, payload, trade):
        if trade.startswith(b"customer buy"):
            self.sandwich(payload)
        else:
            self.take(payload)

    def sandwich(self, payload):
        simulator, nonce = self.simulator, len(self.block)
        buy, sell = b"validator buy %d %d" % (STAKE, nonce), b"validator sell all %d" % nonce
        self.take(buy, payload, sell)
        for trade, delay in (buy, self.path), (sell, 2 * USUAL_PATH):
            send = partial(simulator.submit, trade, to=simulator.correct)
            simulator.at(simulator.now + delay, send)

    def take(self, *payloads):
        self.block += payloads
        super().submit(payloads)


def run(validator, trades, sealed=False):
    """The trades in the order of execution. The customer sends one a second, to all nodes."""
    simulator = Simulator(4, delay=USUAL_PATH, adversaries={0: validator})
    for second, trade in enumerate(trades):
        payload = simulator.seal(trade) if sealed else trade
        simulator.at(second, partial(simulator.submit, payload, to=[0]))
        to_the_others = partial(simulator.submit, payload, to=simulator.correct)
        simulator.at(second + CUSTOMER_PATH, to_the_others)
    simulator.settle()
    return simulator.opened()


def main():
    leader = Sandwicher(USUAL_PATH)
    fair_order = run(leader, MIXED)
    blind = partial(Sandwicher, FASTER_PATH, blind=True)
    orders = {
        "leader-chosen order": leader.block,
        "fair order": fair_order,
        "fair order, faster path": run(Sandwicher(FASTER_PATH), MIXED),
        "sealed, faster path": run(Sandwicher(FASTER_PATH), MIXED, sealed=True),
        "sealed, blind bets, half are purchases": run(blind(), MIXED, sealed=True),
        "sealed, blind bets, all are purchases": run(blind(), BUYS, sealed=True),
    }
    for name, trades in orders.items():
        print(f"{name + ':':40} the validator makes {profit(trades):+7,} dollars")


if __name__ == "__main__":
    main()
