"""What the rule "stream" costs, in CPU time and in Ed25519 verifications timed in the same run.

Run `python benchmarks/orderer.py`. It drives the rule as a replica does, without the `Orderer`'s
checks and memory of delivered ids. Each step's time is the least of several runs, on fresh copies
of the ids. The exit status is 1 if a bound on the worst cases is missed.
"""

import random
import sys
import time
import tracemalloc
from collections.abc import Iterator
from itertools import pairwise

from qofab._base.ids import Numbered
from qofab._bench.measure import verification_seconds
from qofab.ordering._orderer import make_rule

Lists = list[list[bytes]]

rng = random.Random(0)


def new_ids(count: int) -> list[bytes]:
    return [rng.randbytes(32) for _ in range(count)]


def interleaved(count: int, chunk: tuple[int, int] = (10, 200), delay: int = 400) -> Lists:
    """Eight clients send chunks, which each of four nodes sees up to `delay` positions late."""
    ids, chunks, sent = new_ids(count), [], 0
    while sent < count:
        size = rng.randint(*chunk)
        chunks.append((sent, rng.randrange(8), ids[sent : sent + size]))
        sent += size
    lists = []
    for _ in range(4):
        latest, arrivals = [0.0] * 8, []
        for sent, client, members in chunks:
            latest[client] = max(latest[client], sent + rng.uniform(0, delay))
            arrivals.append((latest[client], sent, members))
        lists.append([id_ for *_, members in sorted(arrivals) for id_ in members])
    return lists


def bursts(count: int, burst: int, most_late: int) -> Lists:
    """The traffic of `qofab bench`: each of four nodes sees a burst up to so many bursts late."""
    sent = [new_ids(burst) for _ in range(count // burst)]
    orders = [
        sorted(range(len(sent)), key=lambda index: index + rng.uniform(0, most_late))
        for _ in range(4)
    ]
    return [[id_ for index in order for id_ in sent[index]] for order in orders]


def in_steps(lists: Lists, size: int, lag: int = 0) -> list[Lists]:
    """Cut after every `size` entries, each list up to `lag` entries short."""
    length = max(map(len, lists))
    ends = [[end - rng.randint(0, lag) for _ in lists] for end in range(size, length, size)]
    ends = [[0] * len(lists), *ends, [length] * len(lists)]
    return [
        [ids[start:stop] for ids, start, stop in zip(lists, starts, stops, strict=True)]
        for starts, stops in pairwise(ends)
    ]


def seconds(steps: list[Lists], after: Lists | None = None, runs: int = 5) -> float:
    """The CPU time of the steps, not counting the step `after` that goes before them."""
    n, best = len(steps[0]), [float("inf")] * len(steps)
    for _ in range(runs):
        rule = make_rule(n, (n - 1) // 3, 0, "stream")
        delivered = set(rule.step(Numbered.of(after))[0] if after else ())
        for index, step in enumerate(steps):
            entries = Numbered.of([[id_ for id_ in ids if id_ not in delivered] for ids in step])
            start = time.process_time()
            ordered, _ = rule.step(entries)
            best[index] = min(best[index], time.process_time() - start)
            delivered.update(ordered)
    return sum(best)


def ordinary_traffic() -> Iterator[tuple[str, float]]:
    total = 32_000
    lists = interleaved(total)
    for size in 2000, 8000:
        for name, steps in (
            ("", in_steps(lists, size)),
            (", one list empty", in_steps([*lists[:3], []], size)),
            (", uneven cuts", in_steps(lists, size, lag=1000)),
        ):
            yield f"a payload, steps of {size:,}{name}", seconds(steps) / total
    steps = in_steps(interleaved(total, chunk=(1, 1)), 4000)
    yield "a payload, steps of 4,000, chunks of one id", seconds(steps) / total
    for burst, most_late, size in (16, 8, 3500), (16, 2, 400), (1, 8, 3500):
        lists = bursts(8 * size, burst, most_late)
        steps = in_steps(lists, size, lag=size // 4)
        lagging = [[*step[:3], last[3]] for last, step in pairwise([[[]] * 4, *steps])]
        for name, cuts in (
            ("", steps),
            (", one lags", lagging),
            (", one empty", [[*step[:3], []] for step in steps]),
        ):
            cost = seconds(cuts) / len(lists[0])
            yield f"a payload, steps of {size:,}, bursts of {burst}{name}", cost
    for size in 100, 300:
        steps = in_steps(interleaved(40 * size, chunk=(10, 50), delay=size // 2), size)
        yield f"a step of {size}", seconds(steps) / len(steps)
    for n in 1, 4, 7, 31:
        for size in 1, 5:
            batches = [new_ids(size) for _ in range(200)]
            steps = [[rng.sample(ids, size) for _ in range(n)] for ids in batches]
            yield f"a step of {size}, shuffled, n={n}", seconds(steps) / len(steps)


def rotated(count: int) -> Lists:
    """The lists ABC, BCA and CAB."""
    ids = new_ids(count)
    return [ids[start:] + ids[:start] for start in (0, count // 3, 2 * count // 3)]


def backlogs() -> Iterator[tuple[str, float]]:
    steps = [[ids] * 3 + [[]] for ids in (new_ids(5) for _ in range(20))]
    junk = [[], [], [], new_ids(40_000)]
    yield "a step of 5 beside 40,000 in one list", seconds(steps, junk) / len(steps)
    # Every id waits for one that only two lists hold.
    first, (a, b, c) = new_ids(1), rotated(40_000)
    stuck = [first + a, first + b, c, []]
    yield "a step of 5 behind 40,000 that wait", seconds(steps, stuck) / len(steps)


def peak_megabytes(lists: Lists) -> float:
    tracemalloc.start()
    make_rule(4, 1, 0, "stream").step(Numbered.of(lists))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def main() -> int:
    def show(name: str, cost: float) -> float:
        """Return the cost in verifications, timed now, as a machine's speed drifts."""
        units = cost / verification_seconds()
        print(f"{name:<52}{cost * 1e6:>14,.2f} µs{units:>12,.3f} verifications", flush=True)
        return units

    def within(name: str, value: float, bound: float) -> bool:
        print(f"  {name}: {value:,.2f}, {'within' if value <= bound else 'OVER'} {bound:,}")
        return value <= bound

    print(f"An Ed25519 verification takes {verification_seconds() * 1e6:.0f} µs.")
    for rows in ordinary_traffic(), backlogs():
        for name, cost in rows:
            show(name, cost)

    costs = []
    for count in 10_000, 100_000:
        lists = interleaved(count)
        lists[3].reverse()
        name = f"a payload, {count:,} pending, one list reversed"
        costs.append(show(name, seconds([lists], runs=3) / count))
    met = [within("ratio", costs[1] / costs[0], 2)]

    a, b, c = rotated(40_000)
    for name, fourth in ("empty", []), ("reversed", a[::-1]), ("shuffled", rng.sample(a, len(a))):
        lists = [a, b, c, fourth]
        cost = show(f"ABC, BCA, CAB of 40,000, fourth list {name}", seconds([lists], runs=2))
        met.append(within("verifications", cost, 30_000))
        met.append(within("peak MB", peak_megabytes(lists), 200))

    a, b, c = rotated(4 * 32_000)  # The share that gives 20,000 a second across 300 ms.
    lists = [a, b, c, rng.sample(a, len(a))]
    show("ABC, BCA, CAB of 128,000, fourth list shuffled", seconds([lists], runs=1))
    print(f"  peak MB: {peak_megabytes(lists):,.0f}")
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
