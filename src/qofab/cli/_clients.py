"""The commands that talk to gateways: `submit`, `follow` and `update`. They trust none."""

import argparse
import base64
import json
import logging
import os
import signal
import ssl
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager
from pathlib import Path

import trio

from qofab._base.limits import CLIENT_FILE_BYTES
from qofab._proofs.fields import receipt_fields
from qofab._system.disk import read_bytes
from qofab._system.files import load_cluster, save_cluster
from qofab.cli import _lines, _stdio
from qofab.cli._changes import differences
from qofab.cli._tasks import until_signal
from qofab.client import Client, open_client
from qofab.cluster import Cluster
from qofab.errors import ConfigError, QofabError, RefusedError
from qofab.sealing._seal import seal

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
    _lines.add_flag(source)
    parser.add_argument(
        "--seal", action="store_true", help="hide each payload until its place is final"
    )
    parser.add_argument("--label", metavar="TEXT", default="", help="each envelope's open label")
    _add_timeout(parser, "receipts take")


def execute_submit(args: argparse.Namespace) -> int:
    async def main() -> None:
        async with _connect(args) as client:
            batches = _batches(args, client)
            while (batch := await _stdio.next_batch(batches)) is not None:
                for start in range(0, len(batch), _AT_ONCE):
                    await _submit(args, client, batch[start : start + _AT_ONCE])

    _check_timeout(args.timeout)
    if args.label and not args.seal:
        raise ConfigError("--label needs --seal: only an envelope has a label")
    with _stdio.streams("WARNING") as log:
        stopped_by = until_signal(main)
    return 128 + stopped_by if isinstance(stopped_by, signal.Signals) else int(log.errors > 0)


def _batches(args: argparse.Namespace, client: Client) -> Iterator[list[bytes]]:
    if args.payload is not None:
        yield list(map(os.fsencode, args.payload))
    elif args.payload_file is not None:
        yield [read_bytes(args.payload_file, CLIENT_FILE_BYTES)]
    else:
        yield from _lines.FORMATS[args.format](_stdio.input_chunks(), lambda: client.cluster)


async def _submit(args: argparse.Namespace, client: Client, payloads: list[bytes]) -> None:
    """Sealing is done here, so that the same envelopes can be asked for after a refusal."""
    if args.seal:  # For each batch, since the gateways may have been out of reach meanwhile.
        await _newest_cluster(client, args.timeout)
    sending: list[tuple[bytes, bytes]] = []
    for payload in payloads:
        try:
            sent = seal(client.cluster, payload, os.fsencode(args.label)) if args.seal else payload
            sending.append((payload, sent))
        except RefusedError as error:
            _log.error("%r was refused: %s", payload[:40], error)
        await trio.lowlevel.checkpoint()
    with trio.move_on_after(args.timeout) as waiting:
        while True:
            try:
                receipts = await client.submit_many([sent for _, sent in sending])
                break
            except RefusedError as error:
                reasons = dict(zip(error.payloads, error.reasons, strict=True))
            for payload, sent in sending:
                if sent in reasons:
                    _log.error("%r was refused: %s", payload[:40], reasons[sent])
            sending = [pair for pair in sending if pair[1] not in reasons]
    if waiting.cancelled_caught:
        raise QofabError(
            f"no receipt in {args.timeout:g} s for {sending[0][0][:40]!r} or what went with it, "
            f"which may still be delivered{_problems(client)}"
        )
    lines = [
        json.dumps({"payload": base64.b64encode(payload).decode()} | receipt_fields(receipt)) + "\n"
        for (payload, _), receipt in zip(sending, receipts, strict=True)
    ]
    await _stdio.write_output("".join(lines).encode())


def configure_follow(parser: argparse.ArgumentParser) -> None:
    _add_gateways(parser)
    parser.add_argument(
        "--from-height", metavar="H", type=int, default=1, help="the first block (default: 1)"
    )
    parser.add_argument(
        "--to-height", metavar="H", type=int, help="the last block (default: go on until stopped)"
    )


def execute_follow(args: argparse.Namespace) -> int:
    async def main() -> None:
        async with _connect(args) as client:
            async for block in client.blocks(start=args.from_height):
                await _stdio.write_output(_lines.block_line(block))
                if block.height == args.to_height:
                    break

    if not 1 <= args.from_height < 2**63:
        raise ConfigError(f"heights start at 1, and --from-height cannot be {args.from_height}")
    if args.to_height is not None and args.to_height < args.from_height:
        raise ConfigError(f"--to-height {args.to_height} is below the first, {args.from_height}")
    with _stdio.streams("WARNING"):
        until_signal(main)
    return 0


def configure_update(parser: argparse.ArgumentParser) -> None:
    _add_gateways(parser)
    parser.add_argument("--save", metavar="FILE", type=Path, help="write it to this new file")
    _add_timeout(parser, "the gateways take")


def execute_update(args: argparse.Namespace) -> int:
    async def main() -> Cluster:
        async with _connect(args) as client:
            return await _newest_cluster(client, args.timeout)

    _check_timeout(args.timeout)
    given, newest = load_cluster(args.cluster), until_signal(main)
    if isinstance(newest, signal.Signals):
        return 128 + newest
    if args.save is not None:
        save_cluster(newest, args.save)
    if newest.generation == given.generation:
        print(f"The gateways know of no cluster after {given.fingerprint}.")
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


async def _newest_cluster(client: Client, timeout: float) -> Cluster:
    with trio.move_on_after(timeout):
        return await client.newest_cluster()
    raise QofabError(
        f"too few gateways said within {timeout:g} s whether the cluster has changed"
        f"{_problems(client)}"
    )


def _problems(client: Client) -> str:
    return "".join(f"; {gateway}: {problem!r}" for gateway, problem in client.problems().items())
