"""The checkout's rate at full load, as a ratio to that of the release.

    python benchmarks/release.py [--pairs 5] [--release TREE] [CASE ...]

Each pair runs `qofab bench` once from each tree, and they take turns to go first, so a machine
whose speed drifts treats them alike. Both run on this Python with its packages, and their clients
send the same payloads in the same way. Every figure is a median over the pairs. Five pairs of all
cases take about ten minutes. The exit status is 1 if a ratio misses its target.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

from qofab.cli._signals import tidy_exit

ROOT = Path(__file__).resolve().parent.parent
PATIENCE = 300

CASES = {  # The least ratio, and the options of `qofab bench`.
    "n4": (1.5, "--seconds 6"),
    "burst1": (1.5, "--seconds 6 --burst 1"),
    # A round can take over a second here. Both versions need several to fill their pipelines.
    "n16": (2.0, "--seconds 16 --warm-up 8 --nodes 16"),
    "sqlite": (1.5, "--seconds 6 --store sqlite"),
}
FIGURES = {
    "payloads_a_second": ("payloads/s", ",.0f"),
    "median_ms": ("median ms", ",.0f"),
    "cpu_us": ("CPU us", ",.1f"),
    "cpu_verifications": ("in verifs", ".2f"),
}


def unpacked_release():
    """The tree that `make compat` uses too."""
    command = [ROOT / ".ci/release", ROOT / ".venv/release"]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode:
        raise SystemExit(done.returncode)
    return Path(done.stdout.rstrip("\n"))


def bench(tree, options):
    command = [sys.executable, "-P", "-m", "qofab", "bench", *options.split()]
    environment = os.environ | {"PYTHONPATH": str(tree / "src")}
    with subprocess.Popen(
        [*command, "--json", "--compare"], env=environment, stdout=subprocess.PIPE
    ) as process:
        try:
            output, _ = process.communicate(timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            raise SystemExit(f"{tree} gave no result in {PATIENCE} seconds") from None
        finally:
            process.terminate()  # Unlike a kill, this lets it end its nodes and delete their files.
    if process.returncode:
        raise SystemExit(f"'qofab bench {options}' failed in {tree}")
    return json.loads(output)[0]


def compare(case, trees, pairs):
    """Print the case's figures. Returns whether it meets its target."""
    target, options = CASES[case]
    runs = {name: [] for name in trees}
    for pair in range(pairs):
        for name in sorted(trees, reverse=bool(pair % 2)):
            runs[name].append(bench(trees[name], options))
    for name, rows in runs.items():
        cells = (
            f"{statistics.median(row[figure] for row in rows):>11{form}}"
            for figure, (_, form) in FIGURES.items()
        )
        print(f"{case:7} {name:9}", *cells)
    ratios = [
        new["payloads_a_second"] / old["payloads_a_second"]
        for old, new in zip(runs["release"], runs["checkout"], strict=True)
    ]
    ratio = statistics.median(ratios)
    verdict = f"{'meets' if ratio >= target else 'MISSES'} the target of {target}"
    each = " ".join(f"{each:.2f}" for each in ratios)
    print(f"{case:7} {'ratio':9} {ratio:>11.2f}  {verdict} (pairs: {each})", flush=True)
    return ratio >= target


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)} (all)")
    parser.add_argument("--pairs", type=int, default=5, help="pairs of runs for each case (5)")
    parser.add_argument(
        "--release",
        type=Path,
        metavar="TREE",
        help="the tree to compare with (the released commit, unpacked into .venv/release)",
    )
    options = parser.parse_args()
    if unknown := [case for case in options.cases if case not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}: choose from {', '.join(CASES)}")
    if options.pairs < 1:
        parser.error(f"--pairs must be 1 or more, not {options.pairs}")
    release = (options.release or unpacked_release()).resolve()
    if not (release / "src/qofab/__main__.py").is_file():  # Python would take the installed one.
        parser.error(f"{release} is not a tree of qofab: it has no src/qofab")
    trees = {"release": release, "checkout": ROOT}
    print(f"{'case':17}", *(f"{title:>11}" for title, _ in FIGURES.values()), flush=True)
    with tidy_exit():
        met = [compare(case, trees, options.pairs) for case in options.cases or CASES]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
