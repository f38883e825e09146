"""`qofab follow`: print a cluster's blocks, each one verified, with no member's key."""

import argparse

from qofab.cli import _clients, _lines, _stdio
from qofab.cli._tasks import until_signal
from qofab.errors import ConfigError


def configure(parser: argparse.ArgumentParser) -> None:
    _clients.add_gateways(parser)
    parser.add_argument(
        "--from-height", metavar="H", type=int, default=1, help="the first block (default: 1)"
    )
    parser.add_argument(
        "--to-height", metavar="H", type=int, help="the last block (default: go on until stopped)"
    )


def execute(args: argparse.Namespace) -> int:
    async def main() -> None:
        async with _clients.connect(args) as client:
            async for block in client.blocks(start=args.from_height):
                await _stdio.write_output(_lines.block_line(block))
                if block.height == args.to_height:
                    break

    if not 1 <= args.from_height < 2**63:
        raise ConfigError(f"heights start at 1, and --from-height cannot be {args.from_height}")
    if args.to_height is not None and args.to_height < args.from_height:
        raise ConfigError(f"--to-height {args.to_height} is below the first, {args.from_height}")
    with _stdio.streams("WARNING"):
        until_signal(main)
    return 0
