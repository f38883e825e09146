"""Run a benchmark on the checkout and on another commit, in pairs, and give the ratios.

    python benchmarks/pairs.py 02e614b -m qofab bench --sealed --compare --json
    python benchmarks/pairs.py 02e614b benchmarks/wallets.py

What follows the commit goes to this Python, with one tree's `src` or the other's on its path. It
must print JSON: an object, or a list whose first object counts. The trees take turns to go first,
so a machine whose speed drifts treats them alike. Each figure is a median over the pairs.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from statistics import median

ROOT = Path(__file__).resolve().parent.parent


def output_of(command, **options):
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False, **options)
    if done.returncode:
        raise SystemExit(f"'{' '.join(map(str, command))}' failed")
    return done.stdout


def figures(tree, arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(tree, "src"))}
    printed = json.loads(output_of([sys.executable, *arguments], env=environment))
    row = printed[0] if isinstance(printed, list) else printed
    return {name: value for name, value in row.items() if type(value) in (int, float) and value}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--pairs", type=int, default=5, help="default: 5")
    parser.add_argument("commit")
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="for Python")
    options = parser.parse_args()
    if options.pairs < 1 or not options.arguments:
        parser.error("give one pair or more, and what to run")
    pairs = []
    with tempfile.TemporaryDirectory(prefix="qofab-pairs-") as other:
        archive = output_of(["git", "-C", ROOT, "archive", options.commit, "src/qofab"])
        output_of(["tar", "-x", "-C", other], input=archive)
        for number in range(options.pairs):
            order = (ROOT, other) if number % 2 else (other, ROOT)
            runs = {tree: figures(tree, options.arguments) for tree in order}
            pairs.append((runs[other], runs[ROOT]))
    print(f"{'':24}{options.commit[:12]:>13}{'checkout':>13}{'ratio':>8}  of each pair")
    for name in pairs[0][0]:
        if all(name in old and name in new for old, new in pairs):
            before, after = (median(run[name] for run in runs) for runs in zip(*pairs, strict=True))
            ratios = [new[name] / old[name] for old, new in pairs]
            each = " ".join(f"{ratio:.2f}" for ratio in ratios)
            print(f"{name:24}{before:>13,.2f}{after:>13,.2f}{median(ratios):>8.2f}  {each}")


if __name__ == "__main__":
    main()
