"""`qofab run`: one node, between standard input and standard output."""

import argparse
import hashlib
import logging
import math
import os
import signal
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import attrs
import trio

from qofab._base.parameters import split_address
from qofab._base.settings import GatewayLimits, Settings
from qofab._host.executor import check_application
from qofab._system.disk import create
from qofab._system.files import load_cluster, load_coin_share, load_key
from qofab.cli import _options, _stdio
from qofab.cli._setup import describe
from qofab.cli._signals import until_signal
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError, PrunedError, RefusedError, StoreError
from qofab.node import Node, open_node
from qofab.storage import MemoryStore, SqliteStore, Store
from qofab.transports import make_transport

_WAITING_BLOCKS = 16
"""Blocks that gather for the next write. A slower reader is served from the store."""
_STORE_CHECK_INTERVAL = 1.0
_log = logging.getLogger("qofab.run")


def configure(parser: argparse.ArgumentParser) -> None:
    _options.add_node(parser)
    parser.add_argument(
        "--in-memory",
        action="store_true",
        help="keep no store, for a trial: this key must then never run again",
    )
    parser.add_argument(
        "--no-create",
        action="store_true",
        help="never make a new store, even for a key that is not known to have run",
    )
    parser.add_argument(
        "--from-height",
        metavar="H",
        type=int,
        help="the first block to print (default: the first that is not pruned)",
    )
    parser.add_argument(
        "--keep-heights",
        metavar="N",
        type=_heights,
        help='prune the epochs before the last N heights, or none with "all". A quorum of the '
        "nodes must have the flag, and the cluster needs --epoch-heights",
    )
    _options.add_app(parser)
    _stdio.add_format(parser)
    parser.add_argument("--blocks", action="store_true", help="the default, and the only form")
    parser.add_argument(
        "--opening-threads",
        metavar="N",
        type=int,
        help="open envelopes on so many threads (default: as many as find a spare core)",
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
    _add_gateway_flags(parser)
    _options.add_fields(parser, Settings)


def execute(args: argparse.Namespace) -> int:
    async def main() -> None:
        async with start(args) as node, trio.open_nursery() as nursery:
            if start_gateway:
                await start_gateway(node, nursery)
            await serve(args, node)

    start_gateway = _prepare_gateway(args)
    with _stdio.streams(args.log_level.upper()):
        if stopped_by := until_signal(main):
            _log.info("stopped by %s", stopped_by.name)
    return 0


@asynccontextmanager
async def start(
    args: argparse.Namespace, opener: Callable[..., AbstractAsyncContextManager[Node]] = open_node
) -> AsyncIterator[Node]:
    """Open the node. Whatever can be checked without a store is checked before one is made."""
    if args.from_height is not None and args.from_height < 1:
        raise ConfigError(f"heights start at 1, so --from-height cannot be {args.from_height}")
    if (args.opening_threads or 0) < 0:
        raise ConfigError(f"--opening-threads must be 0 or more, not {args.opening_threads}")
    if args.in_memory and (args.no_create or args.data is not None):
        raise ConfigError("--in-memory keeps no store, so it takes no --data or --no-create")
    settings = Settings(**_options.fields(args, Settings))
    cluster, key = load_cluster(args.cluster), load_key(args.key)
    if cluster.consensus not in _options.OWN_PROTOCOLS:
        raise ConfigError(
            f'{args.cluster}: consensus "{cluster.consensus}" needs a host program that decides'
        )
    if args.coin_share is not None:
        key = attrs.evolve(key, coin_share=load_coin_share(args.coin_share))
    number = cluster.index(key)
    options = {"settings": settings, "opening_threads": args.opening_threads}
    if args.app is not None:
        kept = None if args.keep_heights == math.inf else args.keep_heights
        options |= {"app": _options.load_app(args.app), "keep_heights": kept}
        check_application(options["app"], kept)
    transport = make_transport(args.transport, cluster, key, args.listen)
    if os.stat(args.key).st_mode & 0o077:
        _log.warning("other users have access to the secret in %s: chmod 600 it", args.key)
    path, note = _options.store_path(args), _note_path(args, cluster, key)
    async with AsyncExitStack() as stack:
        store: Store = MemoryStore()
        if not args.in_memory:
            _check_store_is_there(path, note)
            store = SqliteStore(path, create=not args.no_create)
            await stack.enter_async_context(_watching(stack.enter_context(store)))
        async with opener(cluster, key, transport, store=store, **options) as node:
            _log.info(
                "node %d of cluster %s (%s) is listening on %s",
                *(number, cluster.fingerprint, describe(cluster)),
                args.listen or cluster.members[number].address,
            )
            if args.in_memory:
                _log.info("nothing is stored, so this node cannot be restarted")
            else:
                with suppress(ConfigError):  # It is there already, or the folder is read-only.
                    create(note, ascii(os.path.abspath(path)))
                _log.info("its store is %s", path)
            yield node


def _note_path(args: argparse.Namespace, cluster: Cluster, key: NodeKey) -> Path:
    """Beside the key, a note says that it has run in this chain, and names its first store."""
    name = hashlib.sha256(key.public_key + cluster.chain).hexdigest()[:8]
    return Path(f"{args.key.removesuffix('.key')}.{name}.started")


def _check_store_is_there(store: str, note: Path) -> None:
    """Probation cannot help if the peers have the same wrong path, and so forget together."""
    if os.path.exists(note) and not os.path.exists(store):
        raise StoreError(
            f"there is no store {store}, but this key has run before, first on "
            f"{note.read_text(errors='replace')}. Correct --data, or mount the disk. If that store "
            f"is lost, see the manual on a lost store before you delete {note}"
        )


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
    """Submit the input and print the blocks, for ever. Neither waits for the other."""
    batches = _stdio.input_batches(args.format, lambda: node.cluster)
    sender, receiver = trio.open_memory_channel[bytes](_WAITING_BLOCKS)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_submit, node, batches)
        nursery.start_soon(_print, receiver)
        await _follow(node, args, sender)


async def _follow(
    node: Node, args: argparse.Namespace, lines: trio.MemorySendChannel[bytes]
) -> None:
    """A node that prunes, or has an application, goes past what is pruned unless told a height.

    With no application there is no state, so this saves empty snapshots and prunes behind them.
    """
    first, kept = args.from_height, args.keep_heights
    if kept is not None and not node.cluster.epoch_heights:
        _log.warning("the cluster has no epoch_heights, so only its changes let a node prune")
    height = first or node.statistics().floor
    while True:
        try:
            async for block in node.blocks(height):
                await lines.send(_stdio.block_line(block))
                height = block.height + 1
                if block.ends_epoch and kept is not None and not args.app:
                    await node.save_snapshot(block.height, b"")
                    await node.prune(int(max(height - kept, 1)))
            return
        except PrunedError:
            if first or (kept is None and not args.app):
                raise
            if args.app:  # The node fetches the snapshot by itself.
                await trio.sleep(_STORE_CHECK_INTERVAL)
                skipped, height = height, node.statistics().floor
            else:
                skipped, height = height, (await node.fetch_snapshot()).height + 1
            if skipped < height:
                _log.warning("the heights %d to %d are pruned, so not printed", skipped, height - 1)
            height = max(height, skipped)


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


def _heights(text: str) -> float:
    if text == "all":
        return math.inf
    if not (text.isascii() and text.isdigit() and len(text) < 16):
        raise argparse.ArgumentTypeError(f'give a number of heights or "all", not {text!r}')
    return int(text)


# The flags that serve clients. The extra is needed only if they are used.


def _add_gateway_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--gateway", metavar="HOST:PORT", help="serve clients at this address")
    parser.add_argument(
        "--gateway-certificate",
        metavar="PEM",
        help="serve them over TLS, with this chain; SIGHUP loads it again",
    )
    parser.add_argument(
        "--gateway-key", metavar="PEM", help="its key (default: in the certificate's file)"
    )
    parser.add_argument(
        "--gateway-proxy",
        metavar="NETWORK",
        action="append",
        default=[],
        help="trust X-Forwarded-For from this address or network; may be repeated",
    )
    parser.add_argument(
        "--gateway-monitor",
        metavar="HOST:PORT",
        help="a private address for health checks and all metrics, which clients cannot use up",
    )
    _options.add_fields(parser, GatewayLimits, "gateway_")


def _prepare_gateway(
    args: argparse.Namespace,
) -> Callable[[Node, trio.Nursery], Awaitable[None]] | None:
    """Check the flags before the node opens. The result starts the gateway, if there is one."""
    limits = GatewayLimits(**_options.fields(args, GatewayLimits, "gateway_"))
    path, proxies, monitor = args.gateway_certificate, args.gateway_proxy, args.gateway_monitor
    if args.gateway_key is not None and path is None:
        raise ConfigError("--gateway-key needs --gateway-certificate")
    if args.gateway is None:
        if path is not None or proxies or monitor is not None or limits != GatewayLimits():
            raise ConfigError("the --gateway-... flags need --gateway HOST:PORT")
        return None
    from qofab.gateway import serve_gateway
    from qofab.gateway._quotas import parse_proxies

    parse_proxies(proxies)
    if not args.gateway.endswith(":0"):
        split_address(args.gateway)
    if monitor is not None:
        split_address(monitor)
    certificate = None if path is None else _Certificate(path, args.gateway_key)

    async def start(node: Node, nursery: trio.Nursery) -> None:
        if certificate:
            await nursery.start(certificate.reload_on_hangup)
        tls = certificate.context if certificate else None
        serve = partial(serve_gateway, tls=tls, limits=limits, proxies=proxies, monitor=monitor)
        _log.info(
            "the gateway serves clients at %s", await nursery.start(serve, node, args.gateway)
        )

    return start


class _Certificate:
    """Each handshake switches to the newest context, so a bad file never spoils the one in use."""

    def __init__(self, path: str, key: str | None) -> None:
        self._path, self._key = path, key
        self.context = self._newest = self._load()
        self.context.sni_callback = lambda sock, *_: setattr(sock, "context", self._newest)

    def _load(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self._path, self._key, password="")
        except OSError as error:
            why = "not PEM, encrypted, or not a pair" if isinstance(error, ssl.SSLError) else None
            raise ConfigError(
                f"cannot use the certificate {self._path} with the key in "
                f"{self._key or self._path}: {why or error.strerror}"
            ) from None
        return context

    async def reload_on_hangup(self, task_status: trio.TaskStatus[None]) -> None:
        with trio.open_signal_receiver(signal.SIGHUP) as hangups:
            task_status.started()
            async for _ in hangups:
                try:
                    self._newest = self._load()
                    _log.info("the gateway has loaded its certificate again")
                except ConfigError as error:
                    _log.error("%s. The gateway keeps the one that it had", error)
