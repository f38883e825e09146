"""The line formats of `qofab run`: payloads in, blocks out. Both work on many at a time."""

import argparse
import binascii
import codecs
import logging
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator

from qofab._proofs.fields import block_json
from qofab.cluster import Cluster
from qofab.events import Block

_log = logging.getLogger("qofab.run")

_UTF16_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_BASE64_SLACK = 64
"""Room on a base64 line for a byte-order mark and for spaces."""


def raw_payloads(chunks: Iterable[bytes], cluster: Callable[[], Cluster]) -> Iterator[list[bytes]]:
    """Each line's bytes without the newline. A line over the limit is logged and left out."""
    warned = False
    for first, lines, limit in _split(chunks, cluster, lambda limit: limit):
        if first == 1 and lines[0].startswith((codecs.BOM_UTF8, *_UTF16_MARKS)):
            _log.warning("line 1 starts with a byte-order mark, which stays in its payload")
        if not warned and lines[0].endswith(b"\r"):
            warned = True
            _log.warning("line %d ends in a carriage return, which stays in its payload", first)
        if max(map(len, lines)) > limit:
            lines = [line for at, line in enumerate(lines, first) if _fits(at, len(line), limit)]
        yield lines


def base64_payloads(
    chunks: Iterable[bytes], cluster: Callable[[], Cluster]
) -> Iterator[list[bytes]]:
    """Each line decoded. One that is not base64, or is over the limit, is logged and left out."""
    for first, lines, limit in _split(chunks, cluster, _longest_base64):
        payloads, longest = [], _longest_base64(limit)
        for number, line in enumerate(lines, first):
            if len(line) > longest:
                _too_large(number, limit)
                continue
            try:
                text = line.removeprefix(codecs.BOM_UTF8).strip()
                payload = binascii.a2b_base64(text, strict_mode=True)
            except binascii.Error as error:
                why = "it holds zero bytes, as UTF-16 does" if 0 in line else error
                _log.error("line %d was left out: it is not base64 (%s)", number, why)
                continue
            if _fits(number, len(payload), limit):
                payloads.append(payload)
        yield payloads


def _longest_base64(limit: int) -> int:
    return 4 * (limit // 3 + 1) + _BASE64_SLACK


FORMATS = {"raw": raw_payloads, "base64": base64_payloads}


def add_flag(parser: argparse._ActionsContainer) -> None:
    help = "of each input line (default: raw)"
    parser.add_argument("--format", choices=FORMATS, default="raw", help=help)


def block_line(block: Block) -> bytes:
    """One JSON object and a newline. `set_ends` counts the payloads that the line has."""
    left_out = sorted(
        block.repeats.union(at for at, opened in block.verdicts.items() if not opened)
    )
    ends = [end - bisect_left(left_out, end) for end in block.delivery.set_ends]
    return block_json(block, set_ends=ends) + b"\n"


def _split(
    chunks: Iterable[bytes], cluster: Callable[[], Cluster], longest: Callable[[int], int]
) -> Iterator[tuple[int, list[bytes], int]]:
    """Runs of lines, each with the number of its first and the limit on a payload by then.

    A line that is too long is cut. The limit then stays until it ends, so that no part of it fits.
    """
    number, unfinished, limit = 1, bytearray(), 0
    for chunk in chunks:
        lines = chunk.split(b"\n")
        if len(unfinished) <= longest(limit):
            limit = cluster().limits.max_payload
            unfinished += lines[0]
        if len(lines) > 1:
            lines[0], unfinished = bytes(unfinished), bytearray(lines.pop())
            yield number, lines, limit
            number += len(lines)
    if unfinished:
        yield number, [bytes(unfinished)], limit


def _fits(number: int, size: int, limit: int) -> bool:
    if size > limit:
        _too_large(number, limit)
    return size <= limit


def _too_large(number: int, limit: int) -> None:
    _log.error("line %d was left out: it is too large, over the limit of %d bytes", number, limit)
