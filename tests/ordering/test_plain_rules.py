"""No shortcut changes what a rule delivers or what it keeps."""

import random
from itertools import pairwise

import pytest
from ordering_reference import PlainPaper, PlainStream, draw_cuts, draw_lists, draw_parameters
from sweeps import first, long

from qofab._base.ids import Numbered
from qofab.ordering import _stream
from qofab.ordering._orderer import make_rule
from qofab.ordering._stream import ranking, rows

PLAIN = {"stream": PlainStream, "paper": PlainPaper}


def compare(rng, name, parameters, cuts):
    """Follow the plain rule step by step, now and then going on from a restored copy."""
    plain, rule = PLAIN[name](*parameters), make_rule(*parameters, name)
    for cut in cuts:
        entries = [[id_ for id_ in ids if id_ not in plain.delivered] for ids in cut]
        assert rule.step(Numbered.of(entries)) == plain.step(cut)
        assert rule.lists() == plain.lists
        assert rule.owed() == sorted(plain.owed)
        if rng.random() < 0.3:
            rule = make_rule(*parameters, name, rule.lists(), rule.owed())


def compare_drawn(rng, name, size, **options):
    n, f, kappa = draw_parameters(rng, **options)
    correct, faulty = draw_lists(rng, n, f, size)
    compare(rng, name, (n, f, kappa), draw_cuts(rng, correct + faulty))


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize("seed", first(4, range(10)))
def test_small_steps(name, seed):
    rng = random.Random(seed)
    for _ in range(60 if name == "stream" else 20):
        compare_drawn(rng, name, rng.randint(1, 20))


@pytest.mark.parametrize("name", PLAIN)
@pytest.mark.parametrize("n", [31, 64, 300])
def test_many_nodes(name, n):
    rng = random.Random(n)
    for size in 1, 2, 5, 12, 12:
        compare_drawn(rng, name, size, sizes=[n])


@pytest.mark.parametrize("seed", first(6, range(20)))
def test_any_tuning_gives_the_same_order(seed, monkeypatch):
    """Tiny windows and caches make a few dozen ids cross every boundary that thousands would."""
    rng = random.Random(seed)
    for _ in range(30):
        monkeypatch.setattr(_stream, "STRIDE", rng.choice([1, 2, 8, 64]))
        monkeypatch.setattr(ranking, "NEIGHBOURS", rng.choice([0, 1, 3, 16]))
        monkeypatch.setattr(rows, "BATCH_CELLS", rng.choice([1, 400, 100_000]))
        monkeypatch.setattr(rows, "WIDE", rng.choice([0, 20, 1000]))
        monkeypatch.setattr(rows, "DIGIT", rng.choice([2, 7, 256]))
        for module in rows, _stream:
            monkeypatch.setattr(module, "CACHE_BITS", rng.choice([100, 500, 100_000]))
        compare_drawn(rng, "stream", rng.randint(1, 60))


@pytest.mark.parametrize("seed", [long(0), *first(3, range(1, 12))])
def test_large_steps(seed):
    rng = random.Random(seed)
    compare_drawn(rng, "stream", 1200 if seed < 2 else 350, sizes=[4, 4, 5])


def draw_burst_cuts(rng, bursts, burst, most_late, size):
    """The traffic of `qofab bench`. Cuts are uneven, and one list may lag or stay empty."""
    ids = [[rng.randbytes(32) for _ in range(burst)] for _ in range(bursts)]
    grain, pieces = rng.choice([1, burst]), []
    for lag in 0, 0, 0, rng.choice([0, size, 2 * bursts * burst]):
        order = sorted(range(bursts), key=lambda index: index + most_late * rng.random())
        received = [id_ for index in order for id_ in ids[index]]
        ends = [end - lag - rng.randrange(size) for end in range(0, len(received) + 2 * size, size)]
        ends = [max(0, end - end % grain) for end in ends]
        pieces.append([received[start:stop] for start, stop in pairwise(ends)])
    return list(zip(*rng.sample(pieces, 4), strict=True))


@pytest.mark.parametrize(
    ("burst", "most_late", "size"), [(16, 8, 320), (16, 2, 200), (1, 8, 200)], ids=str
)
@pytest.mark.parametrize("seed", first(1, range(3)))
def test_bursts_that_overtake_each_other(burst, most_late, size, seed):
    rng = random.Random(seed)
    cuts = draw_burst_cuts(rng, 3 * size // burst, burst, most_late, size)
    compare(rng, "stream", (4, 1, seed % 2), cuts)


@pytest.mark.parametrize("seed", first(3, range(10)))
def test_short_bursts_whose_ranks_interleave(seed, monkeypatch):
    rng = random.Random(seed)
    for _ in range(20):
        monkeypatch.setattr(_stream, "STRIDE", rng.choice([1, 4, 64]))
        monkeypatch.setattr(ranking, "NEIGHBOURS", rng.choice([1, 4, 16]))
        cuts = draw_burst_cuts(rng, 24, rng.randint(2, 4), rng.choice([2, 4, 8, 24]), 50)
        compare(rng, "stream", (4, 1, rng.randrange(2)), cuts)


def test_an_id_that_the_longest_list_lacks_does_not_follow_its_last():
    lists = [[b"x", b"a"], [b"a", b"b"], [b"a", b"b"], []]
    assert make_rule(4, 1, 0, "stream").step(Numbered.of(lists)) == ([b"a"], [1])


def test_a_fair_set_ends_with_the_last_owed_id_of_interleaved_runs():
    words = "fgijadhceb", "gidjehcbfa", "adgihcjbef", "ebfadhcgij"
    lists = [[letter.encode() for letter in word] for word in words]
    compare(random.Random(0), "stream", (4, 1, 0), [lists])


def test_a_wide_band_gives_the_same_order_either_way(monkeypatch):
    rng = random.Random(0)
    ids = [rng.randbytes(32) for _ in range(2 * rows.WIDE)]
    lists = [rng.sample(ids, len(ids) - node // 4) for node in range(5)]
    from_digits = make_rule(5, 1, 1, "stream").step(Numbered.of(lists))
    monkeypatch.setattr(rows, "WIDE", len(ids))
    assert make_rule(5, 1, 1, "stream").step(Numbered.of(lists)) == from_digits
    assert len(from_digits[0]) == len(ids)


@pytest.mark.parametrize("length", range(252, 258))
def test_lists_about_as_long_as_a_byte_can_count(length):
    ids = [b"%d" % index for index in range(length)]
    lists = [ids, ids[:-1], ids[1:] + ids[:1], ids[:-2]]
    compare(random.Random(0), "stream", (4, 1, 0), [lists])


def test_an_id_owed_from_far_ahead_keeps_the_fair_set_open():
    ids = [b"%d" % index for index in range(12_000)]
    rule = make_rule(4, 1, 0, "stream", [ids, ids, ids, []], owed=[ids[-2]])
    assert rule.step(Numbered.of([[], [], [], []])) == (ids, [11_999, 12_000])
