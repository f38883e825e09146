"""The example exchange's page, in headless Chromium."""

import json
import os
import shutil
import signal
import subprocess
from contextlib import suppress
from functools import partial
from http.server import SimpleHTTPRequestHandler

import httpx
import pytest
from cli_processes import Site
from javascript import PACKAGE, cheat, liar, serving, slowly

import qofab

pytestmark = pytest.mark.js


def test_a_person_trades_while_one_gateway_is_dead_and_one_lies(tmp_path, monkeypatch):
    chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
    assert chromium, "install chromium, or set CHROMIUM to the path of a browser of its kind"
    monkeypatch.chdir(PACKAGE.parent / "examples" / "whole_chain")
    with Site(tmp_path) as site:
        site.create(4, timestamps=True)
        urls = [f"http://{site.reserve()}" for _ in range(4)]
        nodes = [
            site.run(node, "--app", "exchange:Exchange", "--gateway", url.removeprefix("http://"))
            for node, url in enumerate(urls)
        ]
        for node, url in zip(nodes, urls, strict=True):
            node.until(partial(is_ready, url))
        nodes[3].finish(signal.SIGKILL)

        boast = {"status": "filled", "bought": 10**6, "dollars": 10**9, "tokens": 10**9}
        lie = cheat(
            site.cluster, qofab.load_key(tmp_path / "node0.key"), json.dumps(boast).encode()
        )
        lying = site.enter_context(liar(urls[0], lie))
        slow = site.enter_context(liar(urls[1], slowly))

        page = shutil.copytree(PACKAGE / "page", tmp_path / "page")
        shutil.copy(tmp_path / "cluster.toml", page)
        (page / "gateways.json").write_text(json.dumps([lying.url, slow.url, *urls[2:]]))
        bundle = ["page/exchange.js", "--bundle", "--format=esm", f"--outfile={page}/bundle.js"]
        subprocess.run(["node_modules/.bin/esbuild", *bundle], cwd=PACKAGE, check=True)
        address = site.enter_context(serving(partial(SimpleHTTPRequestHandler, directory=page)))
        command = ["node", PACKAGE / "test" / "browse.js", chromium, address]
        seen = json.loads(subprocess.check_output(command, timeout=180))

    assert urls[3] in seen.pop("problems")
    assert seen == {
        "errors": [],
        "before": "100000 dollars, 100000 tokens",
        "filled": ["filled: bought 999, proven at height 1", "98999 dollars, 100999 tokens"],
        "reloaded": ["filled: bought 1992, proven at height 2", "96998 dollars, 102991 tokens"],
        "dear": ["too dear: bought 0, proven at height 3", "96997 dollars, 102991 tokens"],
    }
    assert {"submit", "results", "query"} <= {request.call for request in lying.heard}
    sent = [request.body for request in slow.heard if request.call == "submit"]
    assert len(sent) > len(set(sent)) == 3, "after the reload, the same envelope is sent again"


def is_ready(url):
    with suppress(httpx.HTTPError):
        return httpx.get(f"{url}/health", trust_env=False, verify=False).is_success
