"""Both ordering rules written out word for word, with no regard for speed, and lists to try."""

from functools import cache
from math import inf
from operator import lt


def stream_step(n, f, kappa, lists, owed):
    """The ids that these pending lists let through, and the fair sets' ends. Updates `owed`."""
    places = [{id: index for index, id in enumerate(ids)} for ids in lists]
    positions = {id: [place.get(id, inf) for place in places] for ids in lists for id in ids}

    @cache
    def votes(a, b):
        return sum(map(lt, positions[a], positions[b]))

    def blocks(p, m):
        return p != m and 2 * votes(m, p) < n - f

    def rank(m):
        return sorted(positions[m])[n - f - 1], sorted(positions[m])[f], m

    pending = sorted(positions, key=rank)
    path = []
    delivered, set_ends = [], []
    while pending:
        path = path or [pending[0]]
        m = path[-1]
        if sum(position < inf for position in positions[m]) < n - f:
            break
        blockers = (p for p in pending if blocks(p, m))
        p = next(blockers, None)
        if p in path:
            free = (p for p in blockers if not any(x == p or blocks(x, p) for x in path))
            p = next(free, None)
        if p is not None:
            path.append(p)
            continue
        delivered.append(path.pop())
        pending.remove(m)
        owed.discard(m)
        owed.update(p for p in pending if 2 * votes(m, p) < n - f - kappa)
        if not owed:
            set_ends.append(len(delivered))
    return delivered, set_ends


class PlainRule:
    def __init__(self, n, f, kappa):
        self.n, self.f, self.kappa = n, f, kappa
        self.lists = [[] for _ in range(n)]
        self.delivered = set()
        self.owed = set()

    def step(self, entries):
        self.lists = [self.pending_of([*a, *b]) for a, b in zip(self.lists, entries, strict=True)]
        places = [{id_: index for index, id_ in enumerate(ids)} for ids in self.lists]
        positions = {m: [place.get(m, inf) for place in places] for ids in self.lists for m in ids}

        def count(a):
            return sum(position < inf for position in positions[a])

        @cache
        def votes(a, b):
            return sum(map(lambda x, y: x < y, positions[a], positions[b]))

        ids, set_ends = self.order(positions, count, votes)
        self.delivered.update(ids)
        self.lists = [self.pending_of(ids) for ids in self.lists]
        return ids, set_ends

    def pending_of(self, ids):
        return [id_ for id_ in dict.fromkeys(ids) if id_ not in self.delivered]


class PlainStream(PlainRule):
    def order(self, positions, count, votes):
        return stream_step(self.n, self.f, self.kappa, self.lists, self.owed)


class PlainPaper(PlainRule):
    def order(self, positions, count, votes):
        n, f, kappa = self.n, self.f, self.kappa

        def edge(a, b):
            return max(votes(a, b), n - f - votes(b, a)) > votes(b, a) - f + kappa

        before = {b: {a for a in positions if a == b or edge(a, b)} for b in positions}
        for via in positions:
            for b in positions:
                if via in before[b]:
                    before[b] |= before[via]
        components = {frozenset(a for a in before[b] if b in before[a]) for b in positions}
        ids, set_ends = [], []
        while ready := [
            members
            for members in components
            if all(before[m] <= {*members, *ids} for m in members)
            and all(2 * count(m) >= n + f - kappa for m in members)
        ]:
            first = min(ready, key=min)
            components.remove(first)
            ids += sorted(first)
            set_ends.append(len(ids))
        return ids, set_ends


def draw_parameters(rng, sizes=(1, 2, 3, 4, 4, 4, 4, 5, 6, 7, 7, 10, 13)):
    n = rng.choice(sizes)
    f = rng.choice([(n - 1) // 3, (n - 1) // 3, rng.randint(0, (n - 1) // 3)])
    return n, f, rng.choice([0, rng.randrange(n - 2 * f)])


def draw_lists(rng, n, f, size):
    """Return the `n - f` correct lists, which all hold the same ids, and the `f` faulty ones."""
    ids = list(dict.fromkeys(rng.randbytes(rng.choice([1, 2, 32])) for _ in range(size)))
    longest = rng.choice([1, 1, 3, max(1, size // 8), max(1, size // 3)])
    chunks, start = [], 0
    while start < len(ids):
        chunks.append(ids[start : start + rng.randint(1, longest)])
        start += len(chunks[-1])
    spread = rng.choice([0, 2, 4, 8, len(chunks), 10 * len(chunks)])
    rotate = rng.random() < 0.2

    def received(node):
        times = [index + rng.uniform(0, spread) for index in range(len(chunks))]
        order = [id_ for _, chunk in sorted(zip(times, chunks, strict=True)) for id_ in chunk]
        turn = node % 3 * len(order) // 3 if rotate else 0
        return order[turn:] + order[:turn]

    def forged():
        order = received(rng.randrange(3))
        junk = [b"junk%d" % rng.randrange(size) for _ in range(size // 2)]
        return rng.choice(
            [
                order,
                [],
                order[::-1],
                order[rng.randint(0, size) :],
                junk + order,
                rng.sample(order + junk, len(order)),
                rng.choices(order, k=size),
            ]
        )

    return [received(node) for node in range(n - f)], [forged() for _ in range(f)]


def draw_cuts(rng, lists):
    """Put the lists in a random order and cut each into the same number of pieces."""
    steps, pieces = rng.choice([1, 2, 3, 8]), []
    for ids in rng.sample(lists, len(lists)):
        ends = [0, *sorted(rng.randint(0, len(ids)) for _ in range(steps - 1)), len(ids)]
        pieces.append([ids[ends[step] : ends[step + 1]] for step in range(steps)])
    return list(zip(*pieces, strict=True))
