import ast
import importlib
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import qofab

SOURCE = Path(qofab.__file__).parent
MODULES = {
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in SOURCE.rglob("*.py")
}
LAYERS = [
    ["__main__"],
    ["cli"],
    ["testing", "audit", "_bench", "aio"],
    ["gateway"],
    ["client"],
    ["node"],
    ["_driver"],
    ["_host"],
    ["transports"],
    ["_system"],
    ["replica"],
    ["_sync"],
    ["_membership"],
    ["_ledger"],
    ["_proofs"],
    ["bcch", "vbc", "ordering"],
    ["sealing"],
    ["_peers"],
    ["_kernel"],
    ["storage"],
    ["events"],
    ["cluster"],
    ["_base"],
    ["errors"],
]
CORE = LAYERS.index(["replica"])
PURE = {
    *("attrs", "cryptography", "msgpack", "nacl", "networkx", "numpy", "qofab"),
    *(
        "abc",
        "array",
        "binascii",
        "bisect",
        "json",
        "struct",
        "collections",
        "enum",
        "functools",
        "hashlib",
        "heapq",
        "hmac",
        "inspect",
        "ipaddress",
    ),
    *("itertools", "math", "operator", "re", "typing"),
}


def part_of(module):
    return module.partition(".")[2].partition(".")[0]


def layer_of(module):
    return next(i for i, parts in enumerate(LAYERS) if part_of(module) in parts)


def imports_of(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_imports_run_one_way():
    wrong = [
        (module, imported)
        for module in MODULES.keys() - {"qofab"}
        for imported in imports_of(module)
        if imported == "qofab"
        or (
            imported.startswith("qofab.")
            and part_of(imported) != part_of(module)
            and layer_of(imported) <= layer_of(module)
        )
    ]
    assert wrong == []


def test_the_core_imports_nothing_that_does_io_tells_time_or_draws_lots():
    core = [name for name in MODULES if name != "qofab" and layer_of(name) >= CORE]
    core = [name for name in core if part_of(name) != "storage"] + ["qofab.storage"]
    core.remove("qofab.sealing._seal")  # It draws a wallet's seed, and no machine calls it.
    assert {imported.split(".")[0] for name in core for imported in imports_of(name)} <= PURE


def test_a_replica_runs_with_no_trio_zmq_ssl_or_sqlite_loaded():
    script = """
import sys, qofab
from qofab.events import Start
from qofab.storage import MemoryStore
cluster, keys = qofab.generate_cluster(4)
qofab.Replica(cluster, keys[0], MemoryStore()).handle(Start())
print(sorted({"trio", "zmq", "ssl", "sqlite3", "asyncio"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_the_public_names_are_those_in_the_manual():
    listed = defaultdict(set)
    page = (Path(__file__).parent.parent / "docs" / "embedding.md").read_text()
    page = page.partition("## Public names")[2]
    for module, names in re.findall(r"^\| `([\w.]+)` \| (.*?) \|", page, re.M):
        listed[module].update(re.findall(r"`(\w+)`", names))
    public = [importlib.import_module(name) for name in MODULES if "._" not in name]
    assert {module.__name__: set(module.__all__) for module in public} == listed
    assert all(hasattr(module, name) for module in public for name in module.__all__)
