"""Requests, answers and refusals. A request comes from a stranger, so each step is bounded."""

import json
import re
from collections.abc import Awaitable, Callable, Iterable
from functools import cached_property
from typing import TypeVar
from urllib.parse import parse_qsl

import anyio
import attrs

from qofab._base.limits import KIB
from qofab._system.errors import ungrouped

_T = TypeVar("_T")

STATUS = {
    "malformed": 400,
    "not found": 404,
    "not delivered": 404,
    "no application": 404,
    "wrong method": 405,
    "too slow": 408,
    "dropped": 410,
    "pruned": 410,
    "too large": 413,
    "encoded": 415,
    "expectation": 417,
    "not a stream": 426,
    "over limit": 429,
    "busy": 503,
}
"""The HTTP status of each cause. "over limit" is this client's doing; "busy" is not."""

NUMBERS = {
    "wait": (0, 10, 60),
    "start": (1, 1, 2**63),
    "after": (0, 0, 2**63 - 1),
    "count": (1, 16, 256),
    "generation": (0, 0, 2**32 - 1),
    "gather": (0, 0, 1),
}
"""Each parameter's least value, default and greatest value."""

STEP_BYTES = 128 * KIB
"""A client has stalled if less than this of a large message passes within the timeout."""

_UNWATCHED = 1.0
"""Seconds of a wait before the client is watched. Most waits are shorter, and save that task."""


@attrs.define
class Response:
    status: int
    body: bytes = b""
    headers: dict[str, str] = attrs.Factory(dict)

    @classmethod
    def json(cls, value: object, status: int = 200) -> "Response":
        """`value` may be JSON's bytes already."""
        body = value if isinstance(value, bytes) else _encode(value).encode()
        return cls(status, body, {"Content-Type": "application/json"})

    def all_headers(self) -> dict[str, str]:
        """No answer may be cached: a 404 ends with the delivery, and a 410 with the next try."""
        length = {} if self.status == 204 else {"Content-Length": str(len(self.body))}
        return self.headers | length | {"Cache-Control": "no-store"}


_encode = json.JSONEncoder(separators=(",", ":")).encode


class Refusal(Exception):
    """A request that the gateway turns down, with the cause."""

    def __init__(self, cause: str, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.cause = cause
        self.fields: dict[str, object] = {"error": cause, "message": message}
        self.for_load = cause in ("over limit", "busy")
        retry = {"Retry-After": "1", "Access-Control-Expose-Headers": "Retry-After"}
        self._headers = retry if self.for_load else headers or {}

    def response(self) -> Response:
        response = Response.json(self.fields, STATUS[self.cause])
        response.headers |= self._headers
        return response


def join_headers(pairs: Iterable[tuple[bytes, bytes]]) -> dict[str, str]:
    """The names come in lower case. Lines with one name are one list."""
    headers: dict[str, str] = {}
    for raw_name, raw_value in pairs:
        name, value = raw_name.decode("latin-1"), raw_value.decode("latin-1")
        headers[name] = f"{headers[name]}, {value}" if name in headers else value
    return headers


@attrs.define(slots=False)
class Request:
    method: str
    path: str
    query: str
    headers: dict[str, str]
    peer: str
    read: Callable[[], Awaitable[bytes]]
    """Gives the next piece of the body, or nothing at its end. Raises `ConnectionError`."""
    wait_left: Callable[[], Awaitable[None]]
    """Returns when the client has gone."""
    root: str = ""
    """The path at which the gateway is mounted."""

    @cached_property
    def parameters(self) -> dict[str, str]:
        return dict(parse_qsl(self.query, keep_blank_values=True)) if self.query else {}

    def number(self, name: str) -> int:
        least, default, most = NUMBERS[name]
        if (text := self.parameters.get(name)) is None:
            return default
        if re.fullmatch(r"[0-9]{1,19}", text) and least <= int(text) <= most:
            return int(text)
        raise Refusal("malformed", f"{name} must be a whole number from {least} to {most}")

    def wait(self) -> float:
        least, default, most = NUMBERS["wait"]
        if (text := self.parameters.get("wait")) is None:
            return default
        if re.fullmatch(r"[0-9]{1,19}(\.[0-9]{1,19})?", text) and float(text) <= most:
            return float(text)
        raise Refusal("malformed", f"wait must be a number of seconds from {least} to {most}")

    def declared_size(self) -> int:
        """That of the body, or 0 if it shows only at the end, as under HTTP/2."""
        if self.headers.get("content-encoding", "").lower() not in ("", "identity"):
            raise Refusal("encoded", "send the body uncompressed", {"Accept-Encoding": "identity"})
        text = self.headers.get("content-length", "")
        return int(text) if re.fullmatch(r"[0-9]{1,30}", text) else 0

    async def within(self, seconds: float, job: Callable[[], Awaitable[_T]]) -> _T | None:
        """The job's result, or None if the time runs out or the client leaves. It may run twice."""
        with anyio.move_on_after(min(seconds, _UNWATCHED)):
            return await job()

        async def watch() -> None:
            await self.wait_left()
            tasks.cancel_scope.cancel()

        result = None
        if seconds > _UNWATCHED:
            with ungrouped(), anyio.move_on_after(seconds - _UNWATCHED):
                async with anyio.create_task_group() as tasks:
                    tasks.start_soon(watch)
                    result = await job()
                    tasks.cancel_scope.cancel()
        return result


def hash_of(text: str, what: str) -> bytes:
    if not re.fullmatch(r"[0-9A-Fa-f]{64}", text):
        raise Refusal("malformed", f"{what}, in 64 hexadecimal digits")
    return bytes.fromhex(text)
