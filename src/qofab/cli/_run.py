"""`qofab run`: one node, between standard input and standard output."""

import argparse
import logging
import os
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, nullcontext

import attrs
import trio

from qofab._base.settings import Settings
from qofab._system.files import load_cluster, load_coin_share, load_key
from qofab.cli import _control, _gateway, _keeping, _lines, _options, _stdio
from qofab.cli._setup import describe
from qofab.cli._tasks import until_signal
from qofab.errors import ConfigError, RefusedError
from qofab.events import Block
from qofab.node import Node, open_node
from qofab.storage import SqliteStore
from qofab.transports._choice import make_transport

_log = logging.getLogger("qofab.run")

_WAITING_DELIVERIES = 16
"""Deliveries that gather for the next write. A slower reader is served from the store."""
_STORE_CHECK_INTERVAL = 1.0


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the cluster file")
    parser.add_argument("key", metavar="KEY", help="this node's key file")
    parser.add_argument(
        "--data",
        metavar="PATH",
        help="the node's store, an SQLite file (default: memory, so the node cannot restart)",
    )
    parser.add_argument(
        "--no-create",
        action="store_true",
        help="refuse to start if the store is not there; use it for every start but the first",
    )
    parser.add_argument(
        "--from-height",
        metavar="H",
        type=int,
        help="the first delivery to print (default: the first that is not pruned)",
    )
    _keeping.add_flag(parser)
    _lines.add_flag(parser)
    parser.add_argument(
        "--blocks",
        action="store_true",
        help="print blocks in place of deliveries: with their time, and their envelopes opened",
    )
    parser.add_argument(
        "--opening-threads",
        metavar="N",
        type=int,
        default=0,
        help="open envelopes on so many threads (default: 0, between the node's other work)",
    )
    parser.add_argument(
        "--coin-share", metavar="FILE", help="a newcomer's share of the coin of CLUSTER"
    )
    _options.add_transport(parser)
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="default: the node's address in the cluster file"
    )
    parser.add_argument(
        "--log-level",
        choices=("debug", "info", "warning", "error"),
        default="info",
        help="default: info",
    )
    _gateway.add_flags(parser)
    _options.add_fields(parser, Settings)


def execute(args: argparse.Namespace) -> int:
    async def main() -> None:
        async with start(args) as node, trio.open_nursery() as nursery:
            if start_gateway:
                await start_gateway(node, nursery)
            await serve(args, node)

    start_gateway = _gateway.prepare(args)
    with _stdio.streams(args.log_level.upper()):
        if stopped_by := until_signal(main):
            _log.info("stopped by %s", stopped_by.name)
    return 0


@asynccontextmanager
async def start(
    args: argparse.Namespace,
    on_list: Callable[[Sequence[bytes]], None] | None = None,
    opener: Callable[..., AbstractAsyncContextManager[Node]] = open_node,
) -> AsyncIterator[Node]:
    """Open the node. Whatever can be checked without a store is checked before one is made."""
    if args.from_height is not None and args.from_height < 1:
        raise ConfigError(f"heights start at 1, so --from-height cannot be {args.from_height}")
    if args.opening_threads < 0:
        raise ConfigError(f"--opening-threads must be 0 or more, not {args.opening_threads}")
    if args.no_create and args.data is None:
        raise ConfigError("--no-create needs --data: without it, every start is on a new store")
    settings = Settings(**_options.fields(args, Settings))
    cluster, key = load_cluster(args.cluster), load_key(args.key)
    if cluster.consensus not in _options.OWN_PROTOCOLS:
        raise ConfigError(
            f'{args.cluster}: consensus "{cluster.consensus}" needs a host program that decides'
        )
    if args.coin_share is not None:
        key = attrs.evolve(key, coin_share=load_coin_share(args.coin_share))
    number = cluster.index(key)
    transport = make_transport(args.transport, cluster, key, args.listen)
    if os.stat(args.key).st_mode & 0o077:
        _log.warning("other users have access to the secret in %s: chmod 600 it", args.key)
    async with AsyncExitStack() as stack:
        store = None
        if args.data is not None:
            store = stack.enter_context(SqliteStore(args.data, create=not args.no_create))
            await stack.enter_async_context(_watching(store))
        async with opener(
            cluster,
            key,
            transport,
            store=store,
            settings=settings,
            on_list=on_list,
            opening_threads=args.opening_threads,
        ) as node:
            _log.info(
                "node %d of cluster %s (%s) is listening on %s",
                *(number, cluster.fingerprint, describe(cluster)),
                args.listen or cluster.members[number].address,
            )
            if store is None:
                _log.info("without --data nothing is stored, and this node cannot be restarted")
            async with _control.serving(args.data, key, node) if store else nullcontext():
                yield node


@asynccontextmanager
async def _watching(store: SqliteStore) -> AsyncIterator[None]:
    """A write notices that the store's files are gone, but an idle node makes none."""

    async def watch() -> None:
        try:
            while True:
                await trio.sleep(_STORE_CHECK_INTERVAL)
                await trio.to_thread.run_sync(store._check_in_place)
        except trio.Cancelled:
            store._check_in_place()
            raise

    async with trio.open_nursery() as nursery:
        nursery.start_soon(watch)
        yield
        nursery.cancel_scope.cancel()


async def serve(args: argparse.Namespace, node: Node) -> None:
    """Submit the input and print the deliveries, for ever. Neither waits for the other."""
    batches = _lines.FORMATS[args.format](_stdio.input_chunks(), lambda: node.cluster)
    sender, receiver = trio.open_memory_channel[bytes](_WAITING_DELIVERIES)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_submit, node, batches)
        nursery.start_soon(_print, receiver)

        async def show(block: Block) -> None:
            await sender.send(
                _lines.block_line(block) if args.blocks else _lines.delivery_line(block.delivery)
            )

        start = args.from_height or node.statistics().floor
        if args.keep_heights is not None:
            await _keeping.follow(node, args.from_height, args.keep_heights, show)
        elif args.blocks:
            async for block in node.blocks(start):
                await show(block)
        else:
            async for delivery in node.deliveries(start):
                await sender.send(_lines.delivery_line(delivery))


async def _submit(node: Node, batches: Iterator[list[bytes]]) -> None:
    while (batch := await _stdio.next_batch(batches)) is not None:
        try:
            await node.submit(*batch)
        except RefusedError as error:
            _log.error("%s", error)
    _log.info("the input has ended and is all taken; the node runs on until SIGINT or SIGTERM")


async def _print(lines: trio.MemoryReceiveChannel[bytes]) -> None:
    async for line in lines:
        waiting = [lines.receive_nowait() for _ in range(lines.statistics().current_buffer_used)]
        await _stdio.write_output(b"".join([line, *waiting]))
