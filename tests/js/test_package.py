"""The package as a user gets it from a fresh clone."""

import json
import shutil
import subprocess

import pytest
from javascript import PACKAGE
from wallet_vectors import FIRST, text_of

import qofab

pytestmark = pytest.mark.js

PROGRAM = """
import { type Answer, Client, readCluster, RefusedError, type Result, seal } from "qofab";

const cluster = readCluster(%s);
console.log(cluster.fingerprint, seal(cluster, "pay").length);

export async function trade(client = new Client(cluster, ["127.0.0.1:8400"])): Promise<number> {
  const result: Result = await client.execute("pay", { label: (signer) => signer.slice(1) });
  const answer: Answer = await client.query(result.data, { timeoutMs: 1000 });
  // @ts-expect-error: a number is no payload.
  await client.submit(answer.height).catch((error) => error instanceof RefusedError);
  return result.receipt.height;
}
"""


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["its folder", "a packed file"])
def test_it_installs_and_its_types_hold(source, tmp_path, monkeypatch):
    monkeypatch.setenv("npm_config_prefer_offline", "true")
    package, user = tmp_path / "js", tmp_path / "user"
    shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("node_modules", "dist"))
    if source == "a packed file":
        run("npm", "pack", "--pack-destination", tmp_path, cwd=package)
        shutil.rmtree(package)
        package = tmp_path / f"qofab-{qofab.__version__}.tgz"
    user.mkdir()
    (user / "package.json").write_text('{"type": "module"}')
    (user / "main.ts").write_text(PROGRAM % json.dumps(text_of(FIRST)))
    run("npm", "install", "--no-audit", "--no-fund", package, cwd=user)

    tools = PACKAGE / "node_modules" / ".bin"
    run(tools / "tsc", "--strict", "--module", "nodenext", "main.ts", cwd=user)
    expected = f"{FIRST.fingerprint} {len(qofab.seal(FIRST, b'pay'))}\n"
    assert run("node", "main.js", cwd=user) == expected
    # This fails on any import that a browser lacks.
    run(tools / "esbuild", "--bundle", "--platform=browser", "main.js", cwd=user)


def test_the_lock_file_names_no_registry():
    packages = json.loads((PACKAGE / "package-lock.json").read_text())["packages"]
    assert [name for name, each in packages.items() if "resolved" in each] == []
