"""`qofab keygen`: one operator makes a key that nobody else ever sees."""

import argparse
from pathlib import Path

from qofab._system.files import save_key, save_member
from qofab._system.keygen import generate_key, make_member
from qofab.cli._setup import all_or_nothing
from qofab.errors import ConfigError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "key", metavar="NAME.key", type=Path, help="the new key file; NAME.member goes beside it"
    )
    parser.add_argument("--address", metavar="HOST:PORT", help="where peers reach this node")


def execute(args: argparse.Namespace) -> int:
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
