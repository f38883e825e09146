"""Runs the programs that came with a release on today's code. Each checks its own outcome.

Usage: python old_examples.py TREE, where TREE is a copy of the released commit.
"""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

PATIENCE = 120


def run(script):
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(
            [sys.executable, script], cwd=folder, stdout=subprocess.DEVNULL, process_group=0
        ) as process,
    ):
        try:
            status = process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            sys.exit(f"FAILED  the release's {script.name} did not end in {PATIENCE} seconds")
        finally:
            with suppress(ProcessLookupError):  # An example may have started processes of its own.
                os.killpg(process.pid, signal.SIGKILL)
    if status:
        sys.exit(f"FAILED  the release's {script.name} ended with status {status}")
    print(f"ok      the release's {script.name} runs on today's code", flush=True)


if __name__ == "__main__":
    scripts = sorted(Path(sys.argv[1]).resolve().glob("examples/*.py"))
    if not scripts:
        sys.exit(f"FAILED  {sys.argv[1]} holds no example")
    for script in scripts:
        run(script)
