"""The manual's code runs, its links lead somewhere, and its tables match the code."""

import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import attrs
import httpx
import pytest

import qofab
from qofab._base import limits as _limits
from qofab._kernel.wire import TYPES
from qofab.gateway import GatewayLimits
from qofab.testing import adversaries

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S))


def text_of(name):
    return (ROOT / "docs" / name).read_text()


# The blocks of "Build a chain" are separate files, which cli/test_quick_start.py runs.
SCRIPTS = [page for page in PAGES if code_of(page) and page.name != "build-a-chain.md"]


@pytest.mark.parametrize("page", SCRIPTS, ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(code_of(page))
    runner = ["-m", "pytest", "-q"] if "\ndef test_" in code_of(page) else []
    command = [sys.executable, *runner, str(script)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0, done.stdout + done.stderr
    if page.name == "README.md":
        assert done.stdout == "sold to alice\n" * 2


def test_the_fastapi_host_serves_and_stops_when_its_node_fails(tmp_path):
    (tmp_path / "host.py").write_text(code_of(ROOT / "docs" / "embedding.md"))
    with socket.create_server(("127.0.0.1", 0)) as door:
        serve = f"Server(Config(app)).run([socket(fileno={door.fileno()})])"
        names = "from host import app; from socket import socket; from uvicorn import *"
        command = [sys.executable, "-c", f"{names}; {serve}"]
        server = subprocess.Popen(command, cwd=tmp_path, pass_fds=[door.fileno()])
        url = f"http://127.0.0.1:{door.getsockname()[1]}"
    try:
        with httpx.Client(base_url=url, timeout=120, trust_env=False) as web:
            assert web.post("/orders", content=b"buy").json() == {"height": 1}
            assert web.get("/chain/v1/blocks?start=1").json()["blocks"][0]["payloads"] == ["YnV5"]
            (tmp_path / "web.db").rename(tmp_path / "moved.db")
            assert web.post("/orders", content=b"sell").status_code == 500
        assert server.wait(60) == -signal.SIGTERM
    finally:
        server.kill()
        server.wait()


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


@pytest.mark.parametrize("name", ["protocol.md", "contributing.md"])
def test_the_source_that_a_page_names_exists(name):
    rows = "".join(re.findall(r"^\|.*", text_of(name), re.M))
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", rows)
    assert len(paths) > 10
    homes = ROOT, ROOT / "src" / "qofab"
    assert [path for path in paths if not any((home / path).exists() for home in homes)] == []


def test_the_readme_links_to_every_page():
    assert [page for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in PAGES[1:]) <= 32_000
    assert len(text_of("build-a-chain.md").split()) < 1_500


def test_every_limit_and_setting_stands_with_its_value():
    units = {"": 1, "s": 1, "KiB": 2**10, "MiB": 2**20}
    rows = re.findall(r"^\| `(\w+)` \| ([\d,.]+) ?(\w*) \|", text_of("limits.md"), re.M)
    stated = {name: float(value.replace(",", "")) * units[unit] for name, value, unit in rows}
    fixed = {name: value for name, value in vars(_limits).items() if name.isupper()}
    del fixed["KIB"], fixed["MIB"]
    for chosen in qofab.Limits(), qofab.Settings(), GatewayLimits():
        fixed |= attrs.asdict(chosen)
    assert stated == fixed


def test_every_message_stands_with_its_fields():
    rows = re.findall(r"^\| (\d+) \| `(\w+)` \| ([\w, ]+\w)", text_of("formats.md"), re.M)
    assert rows == [
        (str(kind), message.__name__, ", ".join(attrs.fields_dict(message)))
        for kind, message in sorted(TYPES.items())
    ]


def test_every_adversary_is_described():
    assert [name for name in adversaries.__all__ if f"`{name}`" not in text_of("testing.md")] == []
