import re
import subprocess
import sys
from pathlib import Path

from cli_processes import Site, eventually

HOST = Path(__file__).with_name("upgraded_host.py")
PAYLOADS = ["pay 1", "swap 2", "pay 3"]


def test_four_processes_deliver_everything_once_an_upgrade_of_validate_is_finished(tmp_path):
    def start(node, kinds, *payloads):
        with open(tmp_path / f"{node}.log", "w") as log:
            command = [sys.executable, HOST, tmp_path, str(node), kinds, *payloads]
            process = site.enter_context(subprocess.Popen(command, stdout=log))
        site.callback(process.kill)
        return process

    def output(node):
        return (tmp_path / f"{node}.log").read_text()

    def delivered(node):
        return re.findall("^delivered (.*)\n", output(node), re.M)

    def everything():
        return "\n".join(map(output, range(4)))

    with Site(tmp_path) as site:
        site.create(4)
        kinds = ["pay,swap", "pay,swap", "pay", "pay"]
        processes = [start(node, kinds[node], *PAYLOADS) for node in range(4)]
        pauses = [
            f"node {old} has paused the list of node {new}: validate refused"
            for old in (2, 3)
            for new in (0, 1)
        ]
        eventually(lambda: all(pause in everything() for pause in pauses), everything)
        assert "faulty" not in everything()
        assert not any(map(delivered, range(4)))
        for node in (2, 3):
            processes[node].kill()
            processes[node].wait()
            start(node, "pay,swap", f"swap at {node}")
        eventually(lambda: all(len(delivered(node)) == 5 for node in range(4)), everything)
    assert all(delivered(node) == delivered(0) for node in range(4))
    assert set(delivered(0)) == {*PAYLOADS, "swap at 2", "swap at 3"}
    assert "faulty" not in everything()
