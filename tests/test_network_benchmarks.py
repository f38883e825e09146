"""The instruments that measure qofab on narrow and distant links."""

import importlib
import math
from pathlib import Path

import pytest
import trio


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "benchmarks")
    return importlib.import_module


async def test_the_relay_delays_and_throttles_both_directions_and_changes_no_byte(load, nursery):
    async def echo_at_the_end(stream):
        received = bytearray()
        while len(received) < len(data):
            received += await stream.receive_some()
        await stream.send_all(received)

    data = bytes(range(250)) * 400
    [listener] = await trio.open_tcp_listeners(0, host="127.0.0.1")
    nursery.start_soon(trio.serve_listeners, echo_at_the_end, [listener])
    relay = load("relay_link").Relay(listener.socket.getsockname()[1], delay=0.05, bits=8e6)
    port = await nursery.start(relay.run)
    began = trio.current_time()
    with trio.fail_after(30):
        async with await trio.open_tcp_stream("127.0.0.1", port) as stream:
            await stream.send_all(data)
            assert b"".join([piece async for piece in stream]) == data
    assert trio.current_time() - began > 2 * (0.09 + 0.05)


def test_a_rate_shows_a_stall_but_not_the_lumps(load):
    runs = load("networks_run")
    run = runs.Run(runs.Cell(1, 0.1, math.inf))
    times = [3, 6, 9, 12, 40]
    run.offered, run.delivered = [(0, 300)] * 5, {0: dict(enumerate(times))}
    assert run.rate(2, 6) == run.rate(4, 8) == 100
    assert run.rate(20, 24) == 0


@pytest.mark.parametrize(("bits", "status"), [(10e6, 0), (1e3, 1)])
def test_the_benchmark_fails_on_a_miss(load, monkeypatch, capsys, bits, status):
    """The links are far wider than the case is told, or far narrower."""
    networks = load("networks")

    class Run(networks.Run):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.simulator.network.bandwidth = bits

    monkeypatch.setattr(networks, "Run", Run)
    command = "networks.py --case overload --nodes 4 --ms 20 --mbit 1 --scale 0.5"
    monkeypatch.setattr("sys.argv", command.split())
    assert networks.main() == status
    assert ("MISS" in capsys.readouterr().out) == bool(status)
