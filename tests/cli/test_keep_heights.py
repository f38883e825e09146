import signal
import subprocess

from cli_processes import PATIENCE, QOFAB

from qofab.cli import main


def test_a_node_prunes_behind_what_it_prints_and_commands_name_the_floor(site, capsys):
    site.create(1, epoch_heights=2)
    cluster, store = str(site.folder / "cluster.toml"), str(site.folder / "node0.db")
    node = site.run(0, "--keep-heights", 1, "--gateway", gateway := site.reserve(), data=True)
    node.feed(b"a\n")
    node.logs("has pruned the heights below 2")
    followed = subprocess.run(
        [*QOFAB, "follow", cluster, gateway], capture_output=True, text=True, timeout=PATIENCE
    )
    assert followed.returncode == 1
    assert "starts at height 2" in followed.stderr
    assert node.finish(signal.SIGTERM) == 0

    refused = site.run(0, "--from-height", 1, data=True)
    assert refused.finish() == 1
    assert "height 1 is pruned: the history here starts at height 2" in refused.log
    assert main(["audit", cluster, store]) == 0
    assert "from       height 3" in capsys.readouterr().out
    assert main(["explain", cluster, store, "a", "b"]) == 1
    assert "from height 3 on" in capsys.readouterr().err
