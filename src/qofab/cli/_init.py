"""`qofab init`: one dealer makes a whole cluster."""

import argparse
from pathlib import Path

from qofab._base.parameters import check_size
from qofab._system.keygen import generate_cluster
from qofab.cli import _options
from qofab.cli._setup import report, write_folder
from qofab.errors import ConfigError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="where to write the files")
    parser.add_argument("--nodes", metavar="N", type=int, required=True, help="how many nodes")
    parser.add_argument(
        "--host",
        action="append",
        help="the host of all nodes (default: 127.0.0.1); or give it once for each node",
    )
    parser.add_argument(
        "--base-port",
        metavar="P",
        type=int,
        default=7400,
        help="node i listens on port P + i (default: %(default)s)",
    )
    _options.add_consensus(parser)
    _options.add_parameters(parser)


def execute(args: argparse.Namespace) -> int:
    check_size(args.nodes)
    cluster, keys = generate_cluster(
        args.nodes,
        consensus=args.consensus,
        addresses=_addresses(args.nodes, args.host or ["127.0.0.1"], args.base_port),
        **_options.parameters(args),
    )
    *key_files, cluster_file = write_folder(args.folder, cluster, keys)
    report(cluster, cluster_file, key_files)
    print("Each key file is a secret: give it to its own operator only.")
    return 0


def _addresses(n: int, hosts: list[str], base_port: int) -> list[str]:
    if len(hosts) not in (1, n):
        raise ConfigError(f"give --host once, or {n} times for {n} nodes, not {len(hosts)} times")
    if not 1 <= base_port <= 65536 - n:
        raise ConfigError(f"--base-port must be from 1 to {65536 - n} for {n} nodes")
    for host in hosts:
        if host.count(":") == 1:
            raise ConfigError(f"--host takes no port, so not {host!r}: use --base-port")
    hosts = [f"[{host.strip('[]')}]" if ":" in host else host for host in hosts]
    return [f"{hosts[node % len(hosts)]}:{base_port + node}" for node in range(n)]
