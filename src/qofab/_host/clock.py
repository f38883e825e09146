"""Telling the operator when the agreed time is ahead of this node's clock."""

from collections.abc import Callable
from contextlib import suppress

import trio

from qofab._host.feed import Feed
from qofab._system.log import RateLimitedLog
from qofab.errors import PrunedError
from qofab.events import Block

_TOLERANCE = 10.0
_LOOKS = 60.0


async def watch_the_clock(blocks: Feed[Block], clock: Callable[[], float]) -> None:
    """A block that is older than the clock proves nothing: the cluster may have been idle."""
    log = RateLimitedLog("qofab")
    while True:
        block = None
        with suppress(PrunedError):
            block = await blocks.read(max(blocks.height, blocks.floor))
        if block and block.time and (ahead := block.time - clock()) > _TOLERANCE:
            log.warning(
                "the time of block %d is %.0f s ahead of this node's clock: either that clock is "
                "slow, or others were fast and the blocks' time stands still until it is reached",
                block.height,
                ahead,
            )
        await trio.sleep(_LOOKS)
