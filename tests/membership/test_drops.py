"""What a new epoch's rules refuse is reported, whenever the node crashes."""

from hashlib import sha256

import pytest
from simulated_changes import change, watch

from qofab import Limits
from qofab._kernel import keys
from qofab.events import Dropped
from qofab.testing import Simulator

REPORTS = [
    Dropped((sha256(b"far too long").digest(),), "too large"),
    Dropped((sha256(b"old").digest(),), "invalid"),
]


def about_to_drop():
    sim = Simulator(validate={0: None, 1: lambda payload: payload != b"old"})
    sim.network.partition([0])
    sim.submit(b"far too long", b"old", b"fine", to=[0])
    change(sim, by=[1, 2, 3], validate_version=1, limits=Limits(max_payload=4))
    sim.network.heal()
    return sim, watch(sim, 0, Dropped)


@pytest.mark.parametrize("crashes", [False, True])
def test_the_host_hears_of_a_drop_even_if_it_crashes_straight_after_the_write(crashes):
    sim, reports = about_to_drop()

    def crash_once(node):
        if node == 0 and any(sim.store(0).scan(keys.DROPPED)):
            sim._timeline.on_step = lambda node: None
            sim.crash(0, after_effects=1)

    if crashes:
        sim._timeline.on_step = crash_once
        sim.run_until(lambda: not sim._host(0).up)
        assert reports == []
        sim.restart(0)
    sim.settle()
    assert reports == REPORTS
    assert sim.delivered() == [b"fine"]


def test_a_report_outlives_changes_and_restarts_until_its_payload_is_listed_again():
    sim, reports = about_to_drop()
    sim.settle()
    for _ in range(2):
        change(sim, validate_version=0)
        sim.run(1)
        reports.clear()
        sim.restart(0)
        sim.run(1)
        assert reports == REPORTS
    sim.submit(b"old")
    sim.settle()
    reports.clear()
    sim.restart(0)
    sim.run(1)
    assert reports == REPORTS[:1]


def test_later_reports_push_out_those_of_earlier_changes(monkeypatch):
    monkeypatch.setattr("qofab._membership.backlog.DROPPED_IDS", 1)
    sim, reports = about_to_drop()
    sim.settle()
    sim.network.partition([0])
    sim.submit(b"abc", to=[0])
    change(sim, by=[1, 2, 3], limits=Limits(max_payload=2))
    sim.network.heal()
    sim.settle()
    reports.clear()
    sim.restart(0)
    sim.run(1)
    assert reports == [Dropped((sha256(b"abc").digest(),), "too large")]
