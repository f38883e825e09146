"""Reading what an HTTP request says. It comes from a stranger, so each step is bounded."""

import binascii
import json
import re

import anyio
from starlette.requests import ClientDisconnect, HTTPConnection, Request

from qofab._base.limits import MAX_ITEMS
from qofab.gateway._refusal import Refusal

NUMBERS = {
    "wait": (0, 10, 60),
    "start": (1, 1, 2**63),
    "count": (1, 16, 256),
    "generation": (0, 0, 2**32 - 1),
}
"""Each parameter's least value, default and greatest value."""

_SHAPE = 'send {"payloads": ["base64", ...]}, or one payload as application/octet-stream'


def number(request: HTTPConnection, name: str) -> float:
    least, default, most = NUMBERS[name]
    text = request.query_params.get(name, str(default))
    form = r"[0-9]{1,19}(\.[0-9]{1,19})?" if name == "wait" else r"[0-9]{1,19}"
    if re.fullmatch(form, text):
        value = float(text) if "." in text else int(text)
        if least <= value <= most:
            return value
    kind = "number of seconds" if name == "wait" else "whole number"
    raise Refusal("malformed", f"{name} must be a {kind} from {least} to {most}")


def payload_id(request: Request) -> bytes:
    if not re.fullmatch(r"[0-9A-Fa-f]{64}", text := request.path_params["id"]):
        raise Refusal("malformed", "an id is the SHA-256 of a payload, in 64 hexadecimal digits")
    return bytes.fromhex(text)


def declared_size(request: Request, limit: int) -> int:
    """The most that the body can turn out to be."""
    text = request.headers.get("content-length", "")
    if "transfer-encoding" in request.headers or not re.fullmatch(r"[0-9]{1,30}", text):
        return limit
    if int(text) > limit:
        raise Refusal("too large", f"a body may have {limit} bytes, not {text}")
    return int(text)


async def read_body(request: Request, limit: int, timeout: float) -> bytes:
    body = bytearray()
    try:
        with anyio.fail_after(timeout):
            async for chunk in request.stream():
                body += chunk
                if len(body) > limit:
                    raise Refusal("too large", f"a body may have {limit} bytes")
    except (TimeoutError, ClientDisconnect):
        raise Refusal("too slow", f"the whole body must arrive in {timeout:g} s") from None
    return bytes(body)


def payloads(request: Request, body: bytes) -> list[bytes]:
    """Anything but application/octet-stream is taken for JSON, as `curl -d` mislabels that."""
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type == "application/octet-stream":
        return [body]
    if body.count(b",") >= MAX_ITEMS:  # Before parsing, which would build them all.
        raise Refusal("too large", f"a request may hold {MAX_ITEMS} payloads")
    try:
        parsed = json.loads(body)
    except (ValueError, RecursionError):
        raise Refusal("malformed", f"the body is not JSON: {_SHAPE}") from None
    match parsed:
        case {"payloads": list(texts)} if len(parsed) == 1:
            return [_decoded(at, text) for at, text in enumerate(texts)]
    raise Refusal("malformed", _SHAPE)


def _decoded(at: int, text: object) -> bytes:
    try:
        if isinstance(text, str):
            return binascii.a2b_base64(text, strict_mode=True)
    except ValueError:
        pass
    raise Refusal("malformed", f"payload {at} is not a string of standard, padded base64")
