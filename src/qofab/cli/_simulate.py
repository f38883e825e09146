"""`qofab simulate`: run seeded scenarios with faults, and report every violation."""

import argparse
import multiprocessing
import signal
import traceback
from collections.abc import Iterator
from functools import partial

from qofab._base.parameters import PROTOCOLS
from qofab.cli._stdio import ProgressBar
from qofab.errors import ConfigError
from qofab.testing._scenarios.changes import ChangeScenario
from qofab.testing._scenarios.history import HistoryScenario
from qofab.testing._scenarios.ordinary import Scenario
from qofab.testing._simulator.simulator import SimulationError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="the first seed (default: 0)")
    parser.add_argument("--seeds", type=int, default=1, help="how many to run (default: 1)")
    parser.add_argument("--consensus", choices=PROTOCOLS, help="default: each seed chooses")
    parser.add_argument(
        "--narrow", action="store_true", help="narrow links and slow processors in every seed"
    )
    parser.add_argument(
        "--changes", action="store_true", help="changes of members and parameters in every seed"
    )
    parser.add_argument(
        "--history", action="store_true", help="snapshots, pruning and joins in every seed"
    )
    parser.add_argument("--jobs", type=int, default=1, help="processes to use (default: 1)")


def execute(args: argparse.Namespace) -> int:
    if args.seeds < 1 or args.jobs < 1:
        raise ConfigError("--seeds and --jobs must be 1 or more")
    failures, bar = 0, ProgressBar(lines=10)
    for done, (passed, report) in enumerate(_results(args), 1):
        failures += not passed
        if not passed or args.seeds == 1:
            bar.wipe()
            print(report)
        if args.seeds > 1:
            bar.show(done, args.seeds, f"{done}/{args.seeds} seeds, {failures} failed")
    bar.wipe()
    print(f"{args.seeds - failures} of {args.seeds} seeds passed; violations: {failures}")
    return 1 if failures else 0


def _results(args: argparse.Namespace) -> Iterator[tuple[bool, str]]:
    run = partial(_run, args.consensus, args.narrow, args.changes, args.history)
    seeds = range(args.seed, args.seed + args.seeds)
    if args.jobs == 1:
        yield from map(run, seeds)
        return
    with multiprocessing.Pool(args.jobs, signal.signal, (signal.SIGINT, signal.SIG_IGN)) as pool:
        yield from pool.imap_unordered(run, seeds)


def _run(
    consensus: str | None, narrow: bool, changes: bool, history: bool, seed: int
) -> tuple[bool, str]:
    changes |= seed % 10 == 7 and not (narrow or history)
    kind = HistoryScenario if history else ChangeScenario if changes else Scenario
    scenario = kind(seed, consensus, narrow)
    again = f"qofab simulate --seed {seed}" + (f" --consensus {consensus}" if consensus else "")
    again += " --narrow" if narrow else ""
    again += " --changes" if changes else ""
    again += " --history" if history else ""
    try:
        scenario.run()
    except SimulationError as error:
        return False, f"seed {seed}: {scenario}\n{error}\nto repeat it: {again}"
    except Exception:
        return False, f"seed {seed}: {scenario}\n{traceback.format_exc()}to repeat it: {again}"
    simulator, title = scenario.simulator, f"seed {seed}: {scenario}"
    digest = "".join(last.digest.hex()[:16] for last in simulator.deliveries()[-1:]) or "none"
    count = len(simulator.delivered())
    return True, f"{title}\n{count} payloads delivered in {simulator.now:.2f} s, digest {digest}"
