"""Flags that several commands share."""

import argparse
import os
import sys
from importlib import import_module
from typing import Any

import attrs

from qofab._base.parameters import EPOCH_HEIGHTS, RULES
from qofab._host.application import Application
from qofab.cluster import Limits
from qofab.errors import ConfigError

OWN_PROTOCOLS = ("pbft", "async")
"""The kinds of consensus that a node can run with no host program around it."""


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_fields(parser: argparse.ArgumentParser, record: type[Any], prefix: str = "") -> None:
    """Add a flag for each field of an attrs class of numbers."""
    group = parser.add_argument_group(f"{record.__name__} (see docs/limits.md)")
    for field in attrs.fields(record):
        group.add_argument(
            flag(prefix + field.name),
            type=field.type,
            default=field.default,
            metavar="N" if field.type is int else "SECONDS",
            help="default: %(default)s",
        )


def fields(args: argparse.Namespace, record: type[Any], prefix: str = "") -> dict[str, Any]:
    return {name: getattr(args, prefix + name) for name in attrs.fields_dict(record)}


def add_node(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the cluster file")
    parser.add_argument("key", metavar="KEY", help="this node's key file")
    parser.add_argument(
        "--data", metavar="PATH", help="its store, an SQLite file (default: NAME.db for NAME.key)"
    )


def add_app(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--app",
        metavar="MODULE:FACTORY",
        help="execute the blocks with the qofab.Application that this class or function gives. "
        "The module may lie in the working folder",
    )


def load_app(name: str) -> Application:
    """An error in the module's own code keeps its traceback."""
    module, _, factory = name.partition(":")
    if not (all(map(str.isidentifier, module.split("."))) and factory.isidentifier()):
        raise ConfigError(f"--app takes MODULE:FACTORY, such as exchange:Exchange, not {name!r}")
    sys.path.insert(0, os.getcwd())
    try:
        make = getattr(import_module(module), factory, None)
    except ModuleNotFoundError as error:
        raise ConfigError(f"--app {name}: there is no module {error.name}") from None
    if not (callable(make) and isinstance(app := make(), Application)):
        raise ConfigError(f"--app {name}: {factory} must be a class or function for an Application")
    return app


def number_or_none(text: str) -> int | None:
    try:
        return None if text.lower() == "none" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or none, not {text!r}") from None


def store_path(args: argparse.Namespace) -> str:
    """By default it lies beside the key, so that it is the same from any working folder."""
    path: str = args.key.removesuffix(".key") + ".db" if args.data is None else args.data
    return path


def add_parameters(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--f", type=int, help="faulty nodes to tolerate (default: the most)")
    parser.add_argument(
        "--kappa", type=int, default=0, help="the fairness margin (default: 0, the strictest)"
    )
    parser.add_argument(
        "--rule", choices=RULES, default="stream", help="the ordering rule (default: stream)"
    )
    parser.add_argument(
        "--timestamps", action="store_true", help="have the nodes agree on a time for each block"
    )
    parser.add_argument(
        "--epoch-heights",
        metavar="N|none",
        type=number_or_none,
        default=EPOCH_HEIGHTS,
        help="end an epoch after about so many heights, for snapshots (default: %(default)s)",
    )
    parser.add_argument(
        "--remember-epochs",
        metavar="N",
        type=int,
        help="drop a payload that this epoch or so many before it delivered (default: any epoch)",
    )
    add_fields(parser, Limits)


def parameters(args: argparse.Namespace) -> dict[str, Any]:
    """The keyword arguments of a cluster."""
    names = "kappa", "rule", "timestamps", "epoch_heights", "remember_epochs"
    chosen = {name: getattr(args, name) for name in names}
    chosen["limits"] = Limits(**fields(args, Limits))
    return chosen if args.f is None else chosen | {"f": args.f}


def add_consensus(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--consensus", choices=OWN_PROTOCOLS, default="pbft", help="default: pbft")


def add_transport(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--transport", choices=("tcp", "zeromq"), default="tcp", help="default: tcp, with TLS"
    )
