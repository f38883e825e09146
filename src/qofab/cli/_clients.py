"""What the commands for clients share."""

import argparse
import os
import ssl
from contextlib import AbstractAsyncContextManager

import trio

from qofab._system.files import load_cluster
from qofab.client import Client, open_client
from qofab.cluster import Cluster
from qofab.errors import ConfigError, QofabError


def add_gateways(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the cluster file")
    parser.add_argument(
        "gateways", metavar="GATEWAY", nargs="+", help="HOST:PORT or a URL, one for each node"
    )
    parser.add_argument(
        "--ca", metavar="PEM", help="trust these certificates for https://, and not the system's"
    )


def add_timeout(parser: argparse.ArgumentParser, what_takes: str) -> None:
    help = f"give up when {what_takes} longer (default: 60)"
    parser.add_argument("--timeout", metavar="SECONDS", type=float, default=60.0, help=help)


def check_timeout(seconds: float) -> None:
    if not seconds > 0:
        raise ConfigError(f"--timeout must be a positive number of seconds, not {seconds}")


def connect(args: argparse.Namespace) -> AbstractAsyncContextManager[Client]:
    cluster, tls = load_cluster(args.cluster), None
    if args.ca is not None:
        try:
            tls = ssl.create_default_context(cafile=args.ca or os.devnull)
        except OSError as error:
            why = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else None
            raise ConfigError(f"--ca {args.ca}: {why or error.strerror}") from None
    return open_client(cluster, args.gateways, tls=tls)


async def newest_cluster(client: Client, timeout: float) -> Cluster:
    with trio.move_on_after(timeout):
        return await client.newest_cluster()
    raise QofabError(
        f"too few gateways said within {timeout:g} s whether the cluster has changed"
        f"{problems(client)}"
    )


def problems(client: Client) -> str:
    return "".join(f"; {gateway}: {problem!r}" for gateway, problem in client.problems().items())
