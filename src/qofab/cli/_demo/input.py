"""The demo's payloads: a file as someone saved it, or made-up trades."""

import io
import random
from collections import Counter
from collections.abc import Sequence

from qofab._base.limits import DEMO_FILE_BYTES, DEMO_PAYLOADS
from qofab._system.disk import read
from qofab.errors import ConfigError
from qofab.sealing._envelope import is_envelope

_SPREAD = 4
"""A payload reaches a node up to this many places late."""


def from_file(path: str, limit: int) -> tuple[list[bytes], list[str]]:
    """The distinct payloads of a file, and a note on each kind of line that needs one."""
    payloads: dict[bytes, None] = {}
    first_lines: dict[str, int] = {}
    remarks: Counter[str] = Counter()
    text = read(path, DEMO_FILE_BYTES).replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    for number, line in enumerate(io.BytesIO(text), 1):
        payload = line.rstrip()
        if not payload:
            continue
        if payload.lstrip().startswith(b"#"):
            remark = "left out as a comment, starting with #"
        elif len(payload) > limit:
            remark = f"left out as too large, over the limit of {limit} bytes"
        elif is_envelope(payload):
            remark = "left out because it begins with the tag of an envelope"
        elif payload in payloads:
            remark = "a repeat of an earlier line, and a payload is delivered only once"
        elif len(payloads) == DEMO_PAYLOADS:
            raise ConfigError(
                f"{path}: the demo orders at most {DEMO_PAYLOADS:,} payloads, and line {number} "
                "is one more; `qofab run` has no such limit"
            )
        else:
            payloads[payload] = None
            if _is_text(payload):
                continue
            remark = "not UTF-8 text, so its bytes are ordered as they are"
        first_lines.setdefault(remark, number)
        remarks[remark] += 1
    notes = [f"{_name(first, remarks[remark])}: {remark}" for remark, first in first_lines.items()]
    if not payloads:
        raise ConfigError("; ".join([f"{path} holds no payload: it needs one a line", *notes]))
    return list(payloads), notes


def trades(count: int) -> list[bytes]:
    pick = random.Random(0)
    prices = {"BTC": 64_000, "ETH": 3_200, "SOL": 150}
    return [
        f"trade {number}: {pick.choice(('buy', 'sell'))} {pick.randint(1, 99)} {coin} "
        f"at {prices[coin] * pick.uniform(0.99, 1.01):.2f}".encode()
        for number, coin in enumerate(pick.choices(list(prices), k=count), 1)
    ]


def as_received(payloads: Sequence[bytes], node: int) -> list[bytes]:
    """The payloads in the slightly different order in which they reach `node`."""
    pick = random.Random(node)
    arrivals = [place + _SPREAD * pick.random() for place in range(len(payloads))]
    return [payloads[place] for place in sorted(range(len(payloads)), key=arrivals.__getitem__)]


def _is_text(payload: bytes) -> bool:
    return 0 not in payload and payload.decode(errors="replace").encode() == payload


def _name(first: int, count: int) -> str:
    return f"line {first}" + (f" and {count - 1:,} more" if count > 1 else "")
