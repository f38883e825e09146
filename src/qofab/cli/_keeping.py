"""`qofab run --keep-heights`: pruning for a node with no application, and so with no state."""

import argparse
import logging
import math
from collections.abc import Awaitable, Callable

from qofab.errors import PrunedError
from qofab.events import Block
from qofab.node import Node

_log = logging.getLogger("qofab.run")


def add_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--keep-heights",
        metavar="N",
        type=_heights,
        help='prune the epochs before the last N heights, or none with "all". A quorum of the '
        "nodes must have the flag, and the cluster needs --epoch-heights",
    )


async def follow(
    node: Node, first: int | None, kept: float, show: Callable[[Block], Awaitable[None]]
) -> None:
    """Show the blocks, and prune behind them. With no `first`, go past what is pruned."""
    if not node.cluster.epoch_heights:
        _log.warning("the cluster has no epoch_heights, so only its changes let a node prune")
    height = first or node.statistics().floor
    while True:
        try:
            async for block in node.blocks(height):
                await show(block)
                height = block.height + 1
                if block.ends_epoch:
                    await node.save_snapshot(block.height, b"")
                    await node.prune(int(max(height - kept, 1)))
            return
        except PrunedError:
            if first:
                raise
            skipped, height = height, (await node.fetch_snapshot()).height + 1
            if skipped < height:
                _log.warning("the heights %d to %d are pruned, so not printed", skipped, height - 1)
            height = max(height, skipped)


def _heights(text: str) -> float:
    if text == "all":
        return math.inf
    if not (text.isascii() and text.isdigit() and len(text) < 16):
        raise argparse.ArgumentTypeError(f'give a number of heights or "all", not {text!r}')
    return int(text)
