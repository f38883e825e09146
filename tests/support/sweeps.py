"""Costly sweeps, of which `make test` runs a sample and `make test-long` the rest."""

from itertools import product

import pytest


def long(*values):
    """One case of a `parametrize` that is left to `make test-long`."""
    return pytest.param(*values, marks=pytest.mark.long)


def first(count, values):
    """Cases for a `parametrize` of one name. Those after the first `count` are long."""
    return [value if at < count else long(value) for at, value in enumerate(values)]


def spread(**axes):
    """Every combination of the arguments. All are long, but for a few that use each value once."""
    sizes = [len(values) for values in axes.values()]
    quick = {tuple(step % size for size in sizes) for step in range(max(sizes))}
    cases = []
    for places in product(*map(range, sizes)):
        case = [values[at] for values, at in zip(axes.values(), places, strict=True)]
        cases.append(case if places in quick else long(*case))
    return pytest.mark.parametrize(list(axes), cases)
