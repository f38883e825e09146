"""`qofab submit`: send payloads to all nodes, and print their verified receipts."""

import argparse
import base64
import json
import logging
import os
import signal
from collections.abc import Iterator

import trio

from qofab._base.limits import CLIENT_FILE_BYTES
from qofab._proofs.fields import receipt_fields
from qofab._system.disk import read_bytes
from qofab.cli import _clients, _lines, _stdio
from qofab.cli._tasks import until_signal
from qofab.client import Client
from qofab.errors import ConfigError, QofabError, RefusedError
from qofab.sealing._seal import seal

_log = logging.getLogger("qofab.submit")

_AT_ONCE = 4096


def configure(parser: argparse.ArgumentParser) -> None:
    _clients.add_gateways(parser)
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
    _clients.add_timeout(parser, "receipts take")


def execute(args: argparse.Namespace) -> int:
    async def main() -> None:
        async with _clients.connect(args) as client:
            batches = _batches(args, client)
            while (batch := await _stdio.next_batch(batches)) is not None:
                for start in range(0, len(batch), _AT_ONCE):
                    await _submit(args, client, batch[start : start + _AT_ONCE])

    _clients.check_timeout(args.timeout)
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
        await _clients.newest_cluster(client, args.timeout)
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
            f"which may still be delivered{_clients.problems(client)}"
        )
    lines = [
        json.dumps({"payload": base64.b64encode(payload).decode()} | receipt_fields(receipt)) + "\n"
        for (payload, _), receipt in zip(sending, receipts, strict=True)
    ]
    await _stdio.write_output("".join(lines).encode())
