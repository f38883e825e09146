"""One process of the demo: `qofab run`, which also records its true receive order.

Given envelopes, in base64, it records a trace too. It prints an empty line once it listens, and
ends if the demo's own process is gone.
"""

import argparse
import os
import sys
from collections.abc import Sequence
from functools import partial

import trio

from qofab.cli import _run, _stdio
from qofab.cli._demo.trace import open_traced
from qofab.cli._signals import until_signal
from qofab.errors import QofabError
from qofab.node import open_node


async def _main(args: argparse.Namespace) -> None:
    with open(args.receive_order, "wb") as file, open(args.trace, "wb") as trace:
        opener = partial(open_traced, trace) if args.format == "base64" else open_node

        def record(ids: Sequence[bytes]) -> None:
            file.write(b"".join(ids))
            file.flush()

        async with (
            _run.start(args, record, opener) as node,
            trio.open_nursery() as nursery,
        ):
            await _stdio.write_output(b"\n")
            nursery.start_soon(_run.serve, args, node)
            while os.getppid() == args.parent:
                await trio.sleep(0.25)
            nursery.cancel_scope.cancel()


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    _run.configure(parser)
    parser.add_argument("--receive-order", required=True)
    parser.add_argument("--trace", required=True)
    parser.add_argument("--parent", type=int, required=True)
    failure = None
    try:
        with _stdio.streams("WARNING"):
            until_signal(lambda: _main(parser.parse_args()))
    except* (QofabError, OSError) as errors:
        failure = str(errors.exceptions[0])
    except* MemoryError:
        failure = "out of memory"
    sys.exit(failure)
