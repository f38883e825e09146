"""The flags of `qofab run` that serve clients. The extra is needed only if they are used."""

import argparse
import logging
import signal
import ssl
from collections.abc import Awaitable, Callable
from functools import partial

import trio

from qofab._base.address import split_address
from qofab._base.settings import GatewayLimits
from qofab.cli import _options
from qofab.errors import ConfigError
from qofab.node import Node

_log = logging.getLogger("qofab.run")


def add_flags(parser: argparse.ArgumentParser) -> None:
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


def prepare(args: argparse.Namespace) -> Callable[[Node, trio.Nursery], Awaitable[None]] | None:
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
