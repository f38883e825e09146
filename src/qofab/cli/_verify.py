"""`qofab verify`: check receipts offline, with nothing but the cluster file."""

import argparse
import binascii
import json
import os
import re
import sys
from collections.abc import Iterator
from typing import Any

from qofab._base.limits import CLIENT_FILE_BYTES
from qofab._proofs.fields import receipt_fields, result_fields
from qofab._proofs.layout import opening
from qofab._proofs.receipt import Receipt, verify_receipt, verify_repeat, verify_void
from qofab._proofs.result import Result
from qofab._system.disk import as_utf8, read_bytes
from qofab._system.files import load_cluster
from qofab.cluster import Cluster
from qofab.errors import ConfigError, FormatError

_NO_SPACE = re.compile(r"\S")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the cluster file")
    parser.add_argument(
        "receipts",
        metavar="RECEIPTS",
        help="a file with the JSON from `qofab submit` or a gateway, or with one receipt's bytes; "
        "- is standard input",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "--payload", metavar="TEXT", help="what must be proven (default: the JSON's own payload)"
    )
    source.add_argument("--payload-file", metavar="PATH", help="the same, as all of this file")


def execute(args: argparse.Namespace) -> int:
    cluster = load_cluster(args.cluster)
    payload = None if args.payload is None else os.fsencode(args.payload)
    if args.payload_file is not None:
        payload = read_bytes(args.payload_file, CLIENT_FILE_BYTES)
    path = "/dev/stdin" if args.receipts == "-" else args.receipts
    number = failures = 0
    for number, entry in enumerate(_entries(path), 1):
        try:
            print(f"receipt {number}: verified: {_check(cluster, entry, payload)}")
        except FormatError as error:
            print(f"receipt {number}: NOT VERIFIED: {error}")
            failures += 1
    if not number:
        raise ConfigError(f"{path} holds no receipt")
    if failures:
        print(f"qofab verify: {failures} of {number} did not verify", file=sys.stderr)
    return int(failures > 0)


def _entries(path: str) -> Iterator[Any]:
    """JSON values, one after another, however they are laid out in lines."""
    data = read_bytes(path, CLIENT_FILE_BYTES)
    if name := {opening(b"R"): "receipt", opening(b"E"): "result"}.get(data[:2]):
        yield {name: binascii.b2a_base64(data, newline=False).decode()}
        return
    text, at = as_utf8(data, path).decode(errors="replace"), 0
    while start := _NO_SPACE.search(text, at):
        try:
            entry, at = json.JSONDecoder().raw_decode(text, start.start())
        except (ValueError, RecursionError) as error:
            raise ConfigError(f"{path} is neither JSON nor a receipt's bytes: {error}") from None
        yield from entry if isinstance(entry, list) else [entry]


def _check(cluster: Cluster, entry: Any, payload: bytes | None) -> str:
    """What the receipt proves. Raises `FormatError` with the reason if it does not."""
    has_result = isinstance(entry, dict) and "result" in entry
    result = Result.from_bytes(_field(entry, "result")) if has_result else None
    receipt = result.receipt if result else Receipt.from_bytes(_field(entry, "receipt"))
    if payload is None:
        if "payload" not in entry:
            raise ConfigError("the receipt comes without its payload: give --payload")
        payload = _field(entry, "payload")
    if receipt.void and verify_void(cluster, payload, receipt):
        raise FormatError(f"the envelope was ordered at height {receipt.height}, but is void")
    if receipt.repeat and verify_repeat(cluster, payload, receipt):
        raise FormatError(f"this copy was ordered at height {receipt.height}, but is a repeat")
    if not receipt.signed.verify(cluster):
        cause = f"it is not signed by the members of cluster {cluster.fingerprint} or a later one"
        if cluster.generation:
            cause += ". If it is older than that file, use an earlier file, or ask for it again"
        raise FormatError(cause)
    if not verify_receipt(cluster, payload, receipt):
        raise FormatError("it does not prove this payload")
    if result and not result.fits_header:
        raise FormatError("it does not prove this result")
    if not result and entry.keys() & {"data", "state_hash"}:
        raise FormatError('the JSON states a result, and has no "result" that proves it')
    for name, value in (result_fields(result) if result else receipt_fields(receipt)).items():
        if entry.get(name, value) != value:
            raise FormatError(f"the JSON misstates its {name}, which is {value}")
    time = "" if receipt.time is None else f", time {receipt.time}"
    data = f", with the result {_shown(result.data, 200)}" if result else ""
    return f"{_shown(payload, 40)} is at height {receipt.height}, index {receipt.index}{time}{data}"


def _shown(data: bytes, most: int) -> str:
    return f"{data[:most]!r}{'...' * (len(data) > most)}"


def _field(entry: Any, name: str) -> bytes:
    try:
        return binascii.a2b_base64(entry[name], strict_mode=True)
    except (KeyError, TypeError, ValueError):
        raise FormatError(f'it is not a JSON object with "{name}" in base64') from None
