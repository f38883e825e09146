import subprocess
import sys
import time

from qofab._system.log import RateLimitedLog


def test_repeats_are_counted_and_not_written(caplog, monkeypatch):
    log = RateLimitedLog("qofab.test", interval=10)
    for now, node in [(0, 1), (1, 1), (2, 2), (9, 1), (10, 1)]:
        monkeypatch.setattr(time, "monotonic", lambda now=now: now)
        log.warning("node %d", node, about=node)
    assert caplog.messages == ["node 1", "node 2", "node 1 (and 2 more like it)"]


def test_a_peer_cannot_forge_a_line_or_steer_a_terminal(caplog):
    RateLimitedLog("qofab.test").warning("got %s", ValueError("\r\n\x1b[2J\x7f\u2028%s" * 10_000))
    [line] = caplog.messages
    assert line.isascii() and line.isprintable() and len(line) < 2000
    assert line.startswith(r"got \r\n\x1b[2J")


def test_logging_is_silent_until_the_host_asks():
    script = (
        "from qofab._system.log import RateLimitedLog; RateLimitedLog('qofab.test').warning('x')"
    )
    assert subprocess.check_output([sys.executable, "-c", script], stderr=subprocess.STDOUT) == b""
