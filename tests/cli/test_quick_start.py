"""The manual's commands, typed into a shell as they stand but for the ports."""

import json
import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from binascii import a2b_base64, b2a_base64
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
from cli_processes import PATIENCE, eventually

import qofab
from qofab.cli import main

DOCS = Path(__file__).parents[2] / "docs"


def commands(page, title):
    section = re.search(rf"^#+ {title}\n(.*?)^##", (DOCS / page).read_text(), re.M | re.S)[1]
    blocks = re.findall(r"^```sh\n(.*?)^```", section, re.M | re.S)
    return [line for block in blocks for line in block.splitlines() if line]


class Shell(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.log = folder, folder / "log"
        self.peer_ports, self.gateway_ports = self._reserve(), self._reserve()

    def _reserve(self):
        """The leading digits of four free ports, which stay reserved while their nodes are down."""
        for digits in range(2000 + os.getpid() % 1000, 3270):
            with suppress(OSError), ExitStack() as sockets:
                for last in range(4):
                    sock = sockets.enter_context(socket.socket())
                    sock.bind(("127.0.0.1", 10 * digits + last))
                    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                self.push(sockets.pop_all())
                return digits
        raise AssertionError("no ports are free")

    def _bash(self, line):
        line = line.replace(":840", f":{self.gateway_ports}")
        command = f'{shlex.quote(sys.executable)} -m qofab "$@"'
        return ["bash", "-ec", f"qofab() {{ {command}; }}; {line}"]

    def do(self, line):
        done = subprocess.run(
            self._bash(line), cwd=self.folder, capture_output=True, text=True, timeout=PATIENCE
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    @contextmanager
    def running(self, line):
        """Kill all that the line has started when the block ends."""
        with (
            self.log.open("a") as log,
            subprocess.Popen(
                self._bash(f"exec 3>&1; {line}; wait"),
                cwd=self.folder,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,
            ) as shell,
        ):
            try:
                yield shell.stdout
            finally:
                os.killpg(shell.pid, signal.SIGKILL)
                shell.stdout.read()  # It ends when the last of them has gone.


class QuickStart(Shell):
    def __init__(self, folder):
        super().__init__(folder)
        init, self.nodes, self._submit, self._verify, self.follow = commands(
            "clients.md", "The commands"
        )
        self.do(init)
        file = folder / "c" / "cluster.toml"
        file.write_text(file.read_text().replace(":740", f":{self.peer_ports}"))

    def buy(self, name):
        self.do(self._submit.replace("alice", name))
        self.do(self._verify)
        return json.loads((self.folder / "receipts.json").read_text())["height"]


def test_the_quick_start_survives_a_restart_of_all_nodes(tmp_path):
    with QuickStart(tmp_path) as shell:
        with shell.running(shell.nodes):
            first = shell.buy("alice")
        with shell.running(shell.nodes):
            second = shell.buy("bob")
            with shell.running(shell.follow) as output:
                blocks = [json.loads(output.readline()) for _ in range(2)]
    assert (first, second) == (1, 2)
    assert [block["payloads"] for block in blocks] == [["YWxpY2UgYnV5cw=="], ["Ym9iIGJ1eXM="]]


def test_a_key_that_has_run_gets_no_second_store(site):
    site.create(1)
    node = site.run(0, data=True)
    node.feed(b"a\n")
    node.delivers(1)
    node.finish(signal.SIGTERM)
    mistyped = site.run(0, "--data", site.folder / "ndoe0.db")
    assert mistyped.finish() == 1
    assert f"has run before, first on '{site.folder / 'node0.db'}'" in mistyped.log
    assert not list(site.folder.glob("ndoe0*"))


def test_run_prints_what_envelopes_held(site):
    site.create(1)
    node, envelope = site.run(0, "--format", "base64"), qofab.seal(site.cluster, b"secret")
    void = qofab.seal(site.cluster, b"torn")[:-1]
    node.feed(b"".join(map(b2a_base64, [void, envelope, b"plain"])))
    assert node.delivers(2) == [b"secret", b"plain"]
    assert node.deliveries[-1]["set_ends"][-1] == len(node.deliveries[-1]["payloads"])


def test_the_version_is_that_of_the_changelog(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"qofab {qofab.__version__}\n"
    newest = re.search("^## (.*)", (DOCS.parent / "CHANGELOG.md").read_text(), re.M)[1]
    assert newest == qofab.__version__


@pytest.mark.skipif(not shutil.which("sqlite3"), reason="it needs the sqlite3 command")
def test_a_node_on_a_restored_backup_never_equivocates_and_gets_back_to_work(tmp_path):
    back_up, restore, successor, approve = (
        "cd c; " + line.replace("north", "node3") for line in commands("operating.md", "Backups")
    )
    with QuickStart(tmp_path) as shell:
        only_3, all_but_0 = (shell.nodes.replace("0 1 2 3", nodes) for nodes in ("3", "1 2 3"))
        with shell.running(shell.nodes):
            shell.buy("alice")
            shell.do(back_up)
        with shell.running(all_but_0):  # So node 3 has to vote.
            assert shell.buy("bob") == 2
        shell.do(restore)
        assert "passed" in shell.do("qofab audit c/cluster.toml c/node3.db")
        with shell.running(shell.nodes):
            assert shell.buy("carol") == 3
            eventually(lambda: "qofab run: error" in shell.log.read_text(), shell.log.read_text)
            shell.do(successor)
            for node in range(3):
                shell.do(approve.replace("east", f"node{node}"))
            eventually(lambda: shell.log.read_text().count("epoch 1 has begun") == 3)
            with shell.running(only_3):
                eventually(lambda: shell.log.read_text().count("epoch 1 has begun") == 4)
        with shell.running(all_but_0):
            assert shell.buy("dave") == 5
    assert not re.search("equivocation|faulty", shell.log.read_text())


def test_build_a_chain_prints_what_the_page_says(tmp_path):
    (programs := tmp_path / "bin").mkdir()
    for name, module in ("python", ""), ("pytest", "-m pytest"), ("qofab", "-m qofab"):
        (programs / name).write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} {module} "$@"')
        (programs / name).chmod(0o700)

    with Shell(tmp_path) as ports, (tmp_path / "output").open("w+") as output:
        page = (DOCS / "build-a-chain.md").read_text()
        page = page.replace(":840", f":{ports.gateway_ports}")
        page = page.replace(":740", f":{ports.peer_ports}")
        page = page.replace("--nodes 4", f"--nodes 4 --base-port {ports.peer_ports}0")
        for name, code in re.findall(r"^```python\n# (\S+)\n(.*?)^```", page, re.M | re.S):
            (tmp_path / name).write_text(code)
        script = "".join(re.findall(r"^```sh\n(.*?)^```", page, re.M | re.S))
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=tmp_path,
            env=os.environ | {"PATH": f"{programs}:{os.environ['PATH']}"},
            stdin=subprocess.DEVNULL,
            stdout=output,
            start_new_session=True,
        )
        try:
            assert shell.wait(3 * PATIENCE) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            shell.wait()

    lines = (tmp_path / "output").read_text().splitlines()
    assert [line for line in lines if re.search(r": \w+ has \d+$", line)] == re.findall(
        r"wallet.py pay .*# (.*)", script
    )
    answer, *blocks = [json.loads(line) for line in lines if line.startswith("{")]
    assert answer["data"] == "Mzk="
    results = [a2b_base64(result) for block in blocks for result in block["results"]]
    assert results[:3] == [b"paid", b"too poor", b"paid"]
    assert [block["ends_epoch"] for block in blocks].count(True) == 1
