"""What the commands that make clusters and keys share."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from qofab._system.files import save_cluster, save_key
from qofab.cli._signals import tidy_exit
from qofab.cluster import Cluster, NodeKey
from qofab.errors import ConfigError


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
