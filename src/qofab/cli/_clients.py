"""The commands that talk to gateways: `submit`, `execute`, `query`, `follow` and `update`."""

import argparse
import base64
import json
import logging
import os
import signal
import ssl
import sys
import traceback
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from itertools import count
from pathlib import Path

import trio

from qofab._base.limits import CLIENT_FILE_BYTES
from qofab._proofs.fields import block_json, receipt_fields, result_fields
from qofab._proofs.receipt import Receipt
from qofab._system.disk import read_bytes
from qofab._system.files import load_cluster, save_cluster
from qofab.cli import _options, _stdio
from qofab.cli._changes import differences
from qofab.cli._signals import until_signal
from qofab.client import Client, open_client
from qofab.cluster import Cluster
from qofab.errors import ApplicationError, ConfigError, QofabError
from qofab.events import Block, Outcome

_log = logging.getLogger("qofab.submit")

_AT_ONCE = 4096


def configure_submit(parser: argparse.ArgumentParser) -> None:
    _add_gateways(parser)
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--payload",
        metavar="TEXT",
        action="append",
        help="a payload; may be repeated (default: each line of standard input)",
    )
    source.add_argument("--payload-file", metavar="PATH", help="one payload: all of this file")
    _stdio.add_format(source)
    sealing = parser.add_mutually_exclusive_group()
    help = "hide each payload until its place is final (the default)"
    sealing.add_argument("--seal", action="store_true", help=help)
    sealing.add_argument("--plain", action="store_true", help="let the nodes read each payload")
    parser.add_argument("--label", metavar="TEXT", default="", help="each envelope's open label")
    _add_timeout(parser, "receipts take")


configure_execute = configure_submit


def execute_execute(args: argparse.Namespace) -> int:
    return execute_submit(args, with_results=True)


def execute_submit(args: argparse.Namespace, *, with_results: bool = False) -> int:
    async def main() -> None:
        async with _connect(args) as client:
            batches, done = _batches(args, client), 0
            while (batch := await _stdio.next_batch(batches)) is not None:
                for start in range(0, len(batch), _AT_ONCE):
                    payloads = batch[start : start + _AT_ONCE]
                    await _submit(args, client, payloads, done + start + 1, with_results)
                done += len(batch)

    _check_timeout(args.timeout)
    if args.label and args.plain:
        raise ConfigError("--label cannot go with --plain: only an envelope has a label")
    with _stdio.streams("WARNING") as log:
        stopped_by = until_signal(main)
    return 128 + stopped_by if isinstance(stopped_by, signal.Signals) else int(log.errors > 0)


def _batches(args: argparse.Namespace, client: Client) -> Iterator[list[bytes]]:
    if args.payload is not None:
        yield list(map(os.fsencode, args.payload))
    elif args.payload_file is not None:
        yield [read_bytes(args.payload_file, CLIENT_FILE_BYTES)]
    else:
        yield from _stdio.input_batches(args.format, lambda: client.cluster)


async def _submit(
    args: argparse.Namespace, client: Client, payloads: list[bytes], first: int, with_results: bool
) -> None:
    """Print each payload's receipt, or log why it has none. A timeout ends the command."""
    outcomes = await client.submit_each(
        payloads, seal=not args.plain, label=os.fsencode(args.label), timeout=args.timeout
    )
    lines, receipts = [], [each for each in outcomes if isinstance(each, Receipt)]
    proofs = map(receipt_fields, receipts)
    if with_results:
        with _within(args.timeout, client, "the payloads are delivered, but no results came"):
            proofs = map(result_fields, await client.results(receipts))
    for number, payload, outcome in zip(count(first), payloads, outcomes):
        if isinstance(outcome, Receipt):
            fields = {"payload": base64.b64encode(payload).decode()} | next(proofs)
            lines.append(json.dumps(fields) + "\n")
        else:
            _log.error("payload %d, %r, has no receipt: %s", number, payload[:40], outcome)
    await _stdio.write_output("".join(lines).encode())
    if any(isinstance(outcome, TimeoutError) for outcome in outcomes):
        raise QofabError(f"gave up. It is safe to run this again{_problems(client)}")


def configure_query(parser: argparse.ArgumentParser) -> None:
    _add_gateways(parser)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--request", metavar="TEXT", help="what to ask")
    source.add_argument("--request-file", metavar="PATH", help="the same, as all of this file")
    parser.add_argument(
        "--after", metavar="H", type=int, default=0, help="from a state that has this height"
    )
    _add_timeout(parser, "the answer takes")


def execute_query(args: argparse.Namespace) -> int:
    async def main() -> None:
        async with _connect(args) as client:
            with _within(args.timeout, client, "too few members gave the same answer"):
                answer = await client.query(request, after=args.after)
        fields = {"height": answer.height, "data": base64.b64encode(answer.data).decode()}
        await _stdio.write_output(json.dumps(fields).encode() + b"\n")

    _check_timeout(args.timeout)
    if args.request is None:
        request = read_bytes(args.request_file, CLIENT_FILE_BYTES)
    else:
        request = os.fsencode(args.request)
    with _stdio.streams("WARNING"):
        stopped_by = until_signal(main)
    return 128 + stopped_by if isinstance(stopped_by, signal.Signals) else 0


@contextmanager
def _within(seconds: float, client: Client, otherwise: str) -> Iterator[None]:
    with trio.move_on_after(seconds) as limit:
        yield
    if limit.cancelled_caught:
        raise QofabError(f"{otherwise} within {seconds:g} s{_problems(client)}")


def configure_follow(parser: argparse.ArgumentParser) -> None:
    _add_gateways(parser)
    _options.add_app(parser)
    parser.add_argument(
        "--from-height", metavar="H", type=int, default=1, help="the first block (default: 1)"
    )
    parser.add_argument(
        "--to-height", metavar="H", type=int, help="the last block (default: go on until stopped)"
    )


def execute_follow(args: argparse.Namespace) -> int:
    async def main() -> None:
        async with _connect(args) as client:
            if app:
                await client.follow(app, until=args.to_height, on_outcome=show)
                return
            async for block in client.blocks(start=args.from_height):
                await _stdio.write_output(_stdio.block_line(block))
                if block.height == args.to_height:
                    break

    async def show(block: Block, outcome: Outcome) -> None:
        if block.height >= args.from_height:
            results = [base64.b64encode(each).decode() for each in outcome.results]
            line = block_json(block, results=results, state_hash=outcome.state_hash.hex())
            await _stdio.write_output(line + b"\n")

    if not 1 <= args.from_height < 2**63:
        raise ConfigError(f"heights start at 1, and --from-height cannot be {args.from_height}")
    if args.to_height is not None and args.to_height < args.from_height:
        raise ConfigError(f"--to-height {args.to_height} is below the first, {args.from_height}")
    app = None if args.app is None else _options.load_app(args.app)
    with _stdio.streams("WARNING"):
        try:
            until_signal(main)
        except ApplicationError as error:
            if error.__cause__:
                traceback.print_exception(error.__cause__)
            raise
    return 0


def configure_update(parser: argparse.ArgumentParser) -> None:
    _add_gateways(parser)
    parser.add_argument("--save", metavar="FILE", type=Path, help="write it to this new file")
    _add_timeout(parser, "the gateways take")


def execute_update(args: argparse.Namespace) -> int:
    async def main() -> Cluster:
        async with _connect(args) as client:
            doubt = (
                f"too few members said within {args.timeout:g} s whether the cluster has changed"
            )
            try:
                with trio.move_on_after(args.timeout):
                    return await client.newest_cluster()
            except ConfigError:
                raise
            except QofabError as error:
                doubt = str(error)
            if client.cluster.generation == given.generation:
                raise QofabError(doubt + _problems(client))
            # A node that slept through changes needs this file, and the quorum may need that node.
            print(f"qofab update: there may be a later cluster: {doubt}", file=sys.stderr)
            return client.cluster

    _check_timeout(args.timeout)
    given = load_cluster(args.cluster)
    newest = until_signal(main)
    if isinstance(newest, signal.Signals):
        return 128 + newest
    if args.save is not None:
        save_cluster(newest, args.save)
    if newest.generation == given.generation:
        print(f"Its members have signed that cluster {given.fingerprint} is in force.")
    else:
        print(f"Verified: generation {newest.generation} is {newest.fingerprint}.")
        print(*differences(given, newest), sep="\n")
    if args.save is not None:
        print(f"Wrote {args.save}")
    return 0


def _add_gateways(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the cluster file")
    parser.add_argument(
        "gateways", metavar="GATEWAY", nargs="+", help="HOST:PORT or a URL, one for each node"
    )
    parser.add_argument(
        "--ca", metavar="PEM", help="trust these certificates for https://, and not the system's"
    )


def _add_timeout(parser: argparse.ArgumentParser, what_takes: str) -> None:
    help = f"give up when {what_takes} longer (default: 60)"
    parser.add_argument("--timeout", metavar="SECONDS", type=float, default=60.0, help=help)


def _check_timeout(seconds: float) -> None:
    if not seconds > 0:
        raise ConfigError(f"--timeout must be a positive number of seconds, not {seconds}")


def _connect(args: argparse.Namespace) -> AbstractAsyncContextManager[Client]:
    cluster, tls = load_cluster(args.cluster), None
    if args.ca is not None:
        try:
            tls = ssl.create_default_context(cafile=args.ca or os.devnull)
        except OSError as error:
            why = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else None
            raise ConfigError(f"--ca {args.ca}: {why or error.strerror}") from None
    return open_client(cluster, args.gateways, tls=tls)


def _problems(client: Client) -> str:
    return "".join(f"; {gateway}: {problem!r}" for gateway, problem in client.problems().items())
