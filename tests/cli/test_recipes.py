"""The recipes of docs/epochs.md, line by line, on real processes that clients keep busy."""

import itertools
import re
import shlex
import signal
import subprocess
import threading
import time
from functools import partial
from pathlib import Path

import trio
from cli_processes import PATIENCE, QOFAB, Process, Site, eventually

import qofab
from qofab.cli import main
from qofab.client import open_client

PAGE = (Path(__file__).parents[2] / "docs" / "epochs.md").read_text()


class Shell(Site):
    """Runs the page's commands, with free ports in the place of those that it names."""

    def __init__(self, folder, capsys):
        super().__init__(folder)
        named = [f"127.0.0.1:{base + node}" for base in (7400, 8400) for node in range(5)]
        self.addresses = {address: self.reserve() for address in named}
        self.nodes, self._capsys = {}, capsys

    def follow(self, title):
        block = re.search(rf"^#+ {title}\n.*?^```sh\n(.*?)^```", PAGE, re.M | re.S)[1]
        for line in block.replace("\\\n", "").splitlines():
            self.do(line)

    def do(self, line):
        program, command, *words = shlex.split(self._moved(line))
        assert program == "qofab"
        if words[-1] == "&":
            process = self.nodes[Path(words[1]).stem] = Process(words[:-1], True, True)
            self.callback(process.finish)
            self.callback(process.popen.kill)
        elif words[-2:-1] == [">"]:
            with open(words[-1], "wb") as output:
                command = [*QOFAB, command, *words[:-2]]
                subprocess.run(command, stdout=output, check=True, timeout=PATIENCE)
        else:
            assert main([command, *words]) == 0, self._capsys.readouterr().err
        if command == "init":
            Path("cluster.toml").write_text(self._moved(Path("cluster.toml").read_text()))
        return self._capsys.readouterr().out

    def wait_for(self, file, *names):
        """Until these nodes are members under `file`, and have delivered more since."""
        fingerprint = qofab.load_cluster(file).fingerprint
        for name in names:
            node, line = self.nodes[name], f"qofab approvals {file} {name}.key --data {name}.db"
            node.logs("is listening")
            shown = re.compile(f"In force: {fingerprint}.*\nThis node: member")
            node.until(partial(self._prints, line, shown))
        for name in names:
            self.nodes[name].delivers(len(self.nodes[name].payloads) + 1)

    def _prints(self, line, pattern):
        if not (found := pattern.search(self.do(line))):
            time.sleep(0.2)  # Each question takes time from the nodes.
        return found

    def _moved(self, text):
        return re.sub(r"127\.0\.0\.1:\d+", lambda found: self.addresses[found[0]], text)


class Load(threading.Thread):
    """One client with the first cluster file, which verifies a receipt for all that it sends."""

    def __init__(self, cluster, gateways):
        super().__init__(daemon=True)
        self.sent, self.proven, self.stop = [], 0, threading.Event()
        self._cluster, self._gateways = cluster, gateways

    def run(self):
        trio.run(self._send)

    async def _send(self):
        numbers = itertools.count()
        with trio.fail_after(3 * PATIENCE):
            async with open_client(self._cluster, self._gateways) as client:
                while not self.stop.is_set():
                    batch = [b"trade %d" % next(numbers) for _ in range(50)]
                    self.sent += batch
                    receipt = (await client.submit_many(batch))[-1]
                    assert qofab.verify_receipt(self._cluster, batch[-1], bytes(receipt))
                    self.proven += len(batch)
                    await trio.sleep(0.2)


def test_a_cluster_outlives_a_disk_grows_shrinks_and_still_serves_the_first_file(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    with Shell(tmp_path, capsys) as shell:
        nodes = shell.nodes
        shell.follow("Recipes")
        load = Load(qofab.load_cluster("cluster.toml"), list(shell.addresses.values())[5:])
        load.start()
        shell.callback(load.stop.set)
        shell.wait_for("cluster.toml", "node0", "node1", "node2", "node3")

        nodes["node3"].finish(signal.SIGKILL)
        for path in tmp_path.glob("node3.*"):
            path.unlink()
        shell.follow("Replace a lost disk or a leaked key")
        shell.wait_for("cluster1.toml", "node0", "node1", "node2", "new3")

        shell.follow("Add a node")
        shell.wait_for("cluster2.toml", "node0", "node1", "node2", "new3", "node4")

        shell.follow("Remove a node")
        nodes["node0"].logs("may be stopped")
        assert "retired" in shell.do("qofab approvals cluster.toml node0.key --data node0.db")
        assert nodes["node0"].finish(signal.SIGTERM) == 0
        members = ["node1", "node2", "new3", "node4"]
        shell.wait_for("cluster3.toml", *members)

        shell.follow("Serve a wallet that has only the first file")
        assert qofab.load_cluster("newest.toml") == qofab.load_cluster("cluster3.toml")

        load.stop.set()
        eventually(lambda: not load.is_alive())
        assert load.proven == len(load.sent)
        for name in members:
            delivered = nodes[name].delivers(len(load.sent) + 1)
            assert sorted(filter(set(load.sent).__contains__, delivered)) == sorted(load.sent)
            assert len(delivered) == len(load.sent) + 1
        chain = nodes["node1"].deliveries
        assert [each["height"] for each in chain] == list(range(1, len(chain) + 1))
        assert sum(not each["payloads"] for each in chain) == 3
        for node in nodes.values():
            assert node.deliveries == chain[: len(node.deliveries)]
            assert not re.search("ERROR|fault", node.log), node.log
        for name in "node1", "node4":
            assert "passed" in shell.do(f"qofab audit cluster.toml {name}.db")
