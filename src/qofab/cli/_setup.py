"""The commands that make keys and a first cluster: init, keygen, assemble and fingerprint."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from qofab._base.parameters import check_size
from qofab._system.files import load_cluster, load_member, save_cluster, save_key, save_member
from qofab._system.keygen import generate_cluster, generate_key, make_member
from qofab.cli import _options
from qofab.cli._signals import tidy_exit
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError


def configure_init(parser: argparse.ArgumentParser) -> None:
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


def execute_init(args: argparse.Namespace) -> int:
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


def configure_keygen(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "key", metavar="NAME.key", type=Path, help="the new key file; NAME.member goes beside it"
    )
    parser.add_argument("--address", metavar="HOST:PORT", help="where peers reach this node")


def execute_keygen(args: argparse.Namespace) -> int:
    if args.key.suffix == ".member":
        raise ConfigError(f"{args.key} is the name of a public member file: use NAME.key")
    key = generate_key()
    member = make_member(key, args.address)
    member_file = Path(str(args.key).removesuffix(".key") + ".member")
    with all_or_nothing() as undo:
        save_key(key, args.key)
        undo.callback(args.key.unlink)
        save_member(member, member_file)
    print(f"Wrote {args.key}: keep it secret.")
    print(f"Wrote {member_file}: give it to the other operators.")
    if args.address is None:
        print('It has no address yet: add the line address = "HOST:PORT" to it first.')
    return 0


def configure_assemble(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", type=Path, help="the new cluster file")
    parser.add_argument(
        "members", metavar="MEMBER", type=Path, nargs="+", help="each node's member file"
    )
    _options.add_parameters(parser)


def execute_assemble(args: argparse.Namespace) -> int:
    """Nodes are numbered by their public keys, so the order of the member files does not matter."""
    loaded = {path: load_member(path) for path in args.members}
    paths = sorted(args.members, key=lambda path: loaded[path].public_key)
    members = [loaded[path] for path in paths]
    try:
        Cluster(members)
    except ConfigError as error:
        sources = ", ".join(f"node {node} is {path}" for node, path in enumerate(paths))
        raise ConfigError(f"{error} ({sources})") from None
    cluster = Cluster(members, **_options.parameters(args))
    save_cluster(cluster, args.cluster)
    report(cluster, args.cluster, paths)
    print("Compare the fingerprint with every other operator before you start.")
    return 0


def configure_fingerprint(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the cluster file")


def execute_fingerprint(args: argparse.Namespace) -> int:
    print(load_cluster(args.cluster).fingerprint)
    return 0


@contextmanager
def all_or_nothing() -> Iterator[ExitStack]:
    """A stack of steps to undo if the block fails or a signal stops it."""
    with tidy_exit(), ExitStack() as undo:
        yield undo
        undo.pop_all()


def write_folder(folder: Path, cluster: Cluster, keys: Sequence[NodeKey]) -> list[Path]:
    """Write every key file and, last, the cluster file. Return their paths in that order."""
    paths = [folder / f"node{node}.key" for node in range(cluster.n)]
    with all_or_nothing() as undo:
        for parent in reversed([folder, *folder.parents]):
            if not parent.is_dir():
                try:
                    parent.mkdir()
                except OSError as error:
                    raise ConfigError(
                        f"cannot make the folder {parent}: {error.strerror}"
                    ) from None
                undo.callback(parent.rmdir)
        for key, path in zip(keys, paths, strict=True):
            save_key(key, path)
            undo.callback(path.unlink)
        save_cluster(cluster, folder / "cluster.toml")
    return [*paths, folder / "cluster.toml"]


def describe(cluster: Cluster) -> str:
    epochs = {"epoch_heights": cluster.epoch_heights, "remember_epochs": cluster.remember_epochs}
    return (
        f"n={cluster.n}, f={cluster.f}, kappa={cluster.kappa}, "
        f"rule {cluster.rule}, consensus {cluster.consensus}"
        f"{', timestamps' if cluster.timestamps else ''}"
        + "".join(f", {name}={value}" for name, value in epochs.items() if value is not None)
    )


def report(cluster: Cluster, path: Path, sources: Sequence[Path]) -> None:
    """Say what was written. `sources` has the key file or the member file of each node."""
    print(f"Wrote {path}: {describe(cluster)}")
    for node, (member, source) in enumerate(zip(cluster.members, sources, strict=True)):
        print(f"  node {node}  {member.address or 'no address yet'}  {source}")
    print(f"Fingerprint: {cluster.fingerprint}")
    if cluster.kappa >= cluster.n - 3 * cluster.f:
        print("Note: with kappa >= n - 3f, fairness binds no pair while f nodes are faulty.")
