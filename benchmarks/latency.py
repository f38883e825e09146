"""Plots latency against load into `docs/latency.png`. It needs the extra `bench`."""

import tempfile
from pathlib import Path

from qofab._bench.plan import Plan
from qofab._bench.run import run
from qofab.cli._signals import tidy_exit

RATES = (500, 2_000, 5_000, 10_000, 15_000, 20_000, 30_000, 40_000, 0)


def measure(rate):
    with tidy_exit(), tempfile.TemporaryDirectory() as folder:
        result = run(Plan(rate=rate), Path(folder))
    print(f"{result.payloads_a_second:8,.0f}/s {result.median_ms:7.1f} ms {result.p99_ms:7.1f} ms")
    return result


def plot(results):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    rates = [result.payloads_a_second for result in results]
    axes.plot(rates, [result.p99_ms for result in results], "s--", label="99th percentile")
    axes.plot(rates, [result.median_ms for result in results], "o-", label="median")
    axes.set(xlabel="payloads delivered a second", ylabel="latency (ms)", yscale="log")
    axes.set_title("Four nodes over TLS on two cores; the last point is full load", fontsize=10)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.set_yticks([5, 10, 25, 50, 100, 250], ["5", "10", "25", "50", "100", "250"])
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(Path(__file__).parent.parent / "docs" / "latency.png", dpi=100)


if __name__ == "__main__":
    plot([measure(rate) for rate in RATES])
