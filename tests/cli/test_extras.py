"""A command that needs an absent extra names it, and does nothing else."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("absent", "extra", "command"),
    [
        ("zmq", "zmq", "bench --transport zeromq"),
        ("zmq", "zmq", "bench --compare zeromq"),
        ("websockets", "gateway", "bench --compare gateways"),
    ],
)
def test_the_error_names_the_extra(absent, extra, command):
    script = f"import sys, qofab.cli; sys.modules[{absent!r}] = None; sys.exit(qofab.cli.main())"
    run = [sys.executable, "-c", script, *command.split()]
    done = subprocess.run(run, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stdout) == (1, "")
    [line] = done.stderr.splitlines()
    assert f"pip install 'qofab[{extra}]'" in line
