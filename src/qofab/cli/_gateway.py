"""The flags of `qofab run` that serve clients. The extra is needed only if they are used."""

import argparse
import logging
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
        "--gateway-certificate", metavar="PEM", help="serve them over TLS, with this chain"
    )
    parser.add_argument(
        "--gateway-key", metavar="PEM", help="its key (default: in the certificate's file)"
    )
    _options.add_fields(parser, GatewayLimits, "gateway_")


def prepare(args: argparse.Namespace) -> Callable[[Node, trio.Nursery], Awaitable[None]] | None:
    """Check the flags before the node opens. The result starts the gateway, if there is one."""
    limits = GatewayLimits(**_options.fields(args, GatewayLimits, "gateway_"))
    if args.gateway_key is not None and args.gateway_certificate is None:
        raise ConfigError("--gateway-key needs --gateway-certificate")
    if args.gateway is None:
        if args.gateway_certificate is not None or limits != GatewayLimits():
            raise ConfigError("the --gateway-... flags need --gateway HOST:PORT")
        return None
    from qofab.gateway._server import serve_gateway, tls_context

    if not args.gateway.endswith(":0"):
        split_address(args.gateway)
    tls = None
    if args.gateway_certificate is not None:
        tls = tls_context(args.gateway_certificate, args.gateway_key)

    async def start(node: Node, nursery: trio.Nursery) -> None:
        serve = partial(serve_gateway, node, args.gateway, tls=tls, limits=limits)
        _log.info("the gateway serves clients at %s", await nursery.start(serve))

    return start
