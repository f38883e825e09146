"""A host forks a worker while its store is open."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pytest
import store_samples
from store_samples import assert_holds, effect
from sweeps import spread

from qofab.errors import StoreError
from qofab.storage import SqliteStore

HOST = """
import os, signal, sys, threading
from store_samples import *

path = sys.argv[1]
store = SqliteStore(path)
store.write(effect(1))
"""

WORKER = """
if os.fork() == 0:
    print("forked", flush=True)
    exec(sys.stdin.read())
    sys.exit()
"""


@contextmanager
def orphan(path, ending):
    """A worker whose host has ended. It runs what `communicate` gives it, and exits normally."""
    command = [sys.executable, "-c", HOST + WORKER + ending, path]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    folder = os.path.dirname(store_samples.__file__)
    with subprocess.Popen(command, cwd=folder, text=True, **pipes) as host:
        assert host.stdout.readline() == "forked\n"
        host.wait(60)
        yield host


@spread(ending=["store.close()", "os.kill(os.getpid(), 9)"], last_act=["", "store.close()"])
def test_a_worker_keeps_no_lock_and_its_exit_harms_no_later_log(path, writer, ending, last_act):
    with orphan(path, ending) as worker:
        with writer(last=3) as successor:
            assert [successor.stdout.readline() for _ in range(2)] == ["2\n", "3\n"]
        before = {file: file.read_bytes() for file in path.parent.iterdir()}
        assert worker.communicate(last_act, 60) == ("", "")
    assert {file: file.read_bytes() for file in path.parent.iterdir()} == before
    with SqliteStore(path) as store:
        assert_holds(store, 3)


def test_a_worker_cannot_use_the_inherited_store_but_can_open_it_anew(path):
    script = """
try:
    store.write(effect(3))
except StoreError as error:
    print(error)
with SqliteStore(path) as anew:
    anew.write(effect(3))
"""
    with orphan(path, "store.close()") as worker:
        with SqliteStore(path) as store:
            store.write(effect(2))
        output, errors = worker.communicate(script, 60)
    assert "before this process was forked" in output and not errors
    with SqliteStore(path) as store:
        assert_holds(store, 3)


def test_workers_that_come_and_go_in_mid_write_leave_the_host_its_store_and_lock(path):
    script = """
def write():
    for height in range(2, 301):
        store.write(effect(height))

writing = threading.Thread(target=write)
writing.start()
for _ in range(5):
    if (worker := os.fork()) == 0:
        signal.alarm(30)
        store.close()
        with SqliteStore(path, read_only=True) as snapshot:
            assert stored_height(snapshot) >= 1
        sys.exit()
    assert os.waitpid(worker, 0)[1] == 0
writing.join()
print("written", flush=True)
sys.stdin.read()
os._exit(0)
"""
    command = [sys.executable, "-c", HOST + script, path]
    folder, pipe = os.path.dirname(store_samples.__file__), subprocess.PIPE
    with subprocess.Popen(command, cwd=folder, text=True, stdin=pipe, stdout=pipe) as host:
        assert host.stdout.readline() == "written\n"
        with pytest.raises(StoreError, match="in use"):
            SqliteStore(path)
    with SqliteStore(path) as store:
        assert_holds(store, 300)
