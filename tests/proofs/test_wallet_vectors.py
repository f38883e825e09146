"""Python's half of the vectors that js/test/vectors.test.js passes too."""

import json

import pytest
import wallet_vectors
from wallet_vectors import judge, mutations

CASES = json.loads(wallet_vectors.FILE.read_text())["cases"]


def test_the_file_is_what_the_generator_writes():
    is_current = wallet_vectors.FILE.read_text() == wallet_vectors.text()
    assert is_current, "run tests/support/wallet_vectors.py, and then `make test-js`"


def test_just_the_good_cases_hold():
    cases = wallet_vectors.cases()
    wrong = [(c["kind"], c["name"]) for c, holds in cases if holds == (c["finds"] is None)]
    assert wrong == []


def test_python_finds_what_the_file_says():
    assert [(c["kind"], c["name"]) for c in CASES if judge(c) != c["finds"]] == []


@pytest.mark.parametrize(
    "case", [c for c in CASES if c.get("mutate")], ids=lambda c: f"{c['kind']}: {c['name']}"
)
def test_no_byte_can_be_changed_cut_or_added(case):
    assert [at for at, each in enumerate(mutations(case)) if judge(each) is not None] == []
