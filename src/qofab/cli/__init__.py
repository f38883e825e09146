"""The `qofab` command.

A command's module is imported only when that command runs. It has `configure(parser)`, which adds
the arguments, and `execute(args)`, which returns the exit status. In a module with several commands
both names end in `_COMMAND`. A `QofabError` or an `OSError` becomes one line and status 1.
"""

import argparse
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence

from qofab._base import VERSION
from qofab.errors import QofabError

__all__ = ["main"]

_COMMANDS = {
    "_demo": {"demo": "order a file of payloads on four local processes, and kill one part-way"},
    "_setup": {
        "init": "make a cluster file and the keys of all its nodes",
        "keygen": "make one operator's secret key and public member file",
        "assemble": "make a cluster file from the operators' member files",
        "fingerprint": "print the fingerprint of a cluster file",
    },
    "_run": {"run": "run one node: payloads on standard input, blocks on standard output"},
    "_changes": {
        "successor": "write the next cluster file: other members, keys, addresses or parameters",
        "diff": "show how a successor differs from the cluster in force, and whether it may follow",
        "approve": "give this node's vote to a successor, whether the node runs or not",
        "withdraw": "take back this node's approval of a successor",
        "approvals": "show the cluster in force at this node, and who has approved which successor",
    },
    "_clients": {
        "submit": "send payloads to all nodes' gateways, and print their verified receipts",
        "execute": "submit payloads, and print the application's verified results",
        "query": "ask the application, and print what f + 1 members answer",
        "follow": "print a cluster's blocks from its gateways, each one verified",
        "update": "fetch the cluster in force from gateways, verify it, and save its file",
    },
    "_verify": {"verify": "check receipts or results offline, with nothing but the cluster file"},
    "_audit": {
        "audit": "check a node's store: every signature, and the order computed again",
        "explain": "say why one payload in a node's store came before another",
    },
    "_simulate": {
        "simulate": "run seeded scenarios with faulty nodes and a bad network, and check them"
    },
    "_bench": {
        "bench": "measure rate, latency, CPU, bytes and memory of a cluster of local processes"
    },
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line `argv`, by default this process's own, and return the exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        args = _parser(words[0] if words else None).parse_args(words or ["--help"])
        status: int = args.execute(args)
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # Python would fail once more on flushing at its exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 128 + signal.SIGPIPE
    except (QofabError, OSError) as error:
        print(f"qofab {words[0]}: error: {error}", file=sys.stderr)
        return 1
    return status


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="qofab", description="Order-fair Byzantine atomic broadcast."
    )
    parser.add_argument("--version", action="version", version=f"qofab {VERSION}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for module_name, summaries in _COMMANDS.items():
        for name, text in summaries.items():
            command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
            if name == chosen:
                module = importlib.import_module(f"{__name__}.{module_name}")
                suffix = f"_{name}" if len(summaries) > 1 else ""
                getattr(module, f"configure{suffix}")(command)
                command.set_defaults(execute=getattr(module, f"execute{suffix}"))
    return parser
