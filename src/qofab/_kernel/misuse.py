"""Checks on what the host passes in. They come before anything changes."""

from collections.abc import Sequence

from qofab.errors import UsageError

_CURES = {"str": "encode it first"} | dict.fromkeys(
    ("list", "tuple"), "give each payload on its own, as in node.submit(*payloads)"
)


def unix_milliseconds(seconds: object) -> int:
    if not (isinstance(seconds, (int, float)) and 0 <= seconds < 2**43):
        raise UsageError(
            "a cluster with timestamps needs the time in Unix seconds, as time.time() gives it, "
            f"not {seconds!r}: pass it as unix_time= in every call of a Replica"
        )
    return round(seconds * 1000)


def check_payloads(payloads: Sequence[bytes]) -> None:
    if not isinstance(payloads, Sequence) or isinstance(payloads, str | bytes | bytearray):
        raise UsageError(
            f"payloads must be a sequence of bytes, like [payload], not {type(payloads).__name__}"
        )
    if wrong := set(map(type, payloads)) - {bytes}:
        name = min(kind.__name__ for kind in wrong)
        cure = _CURES.get(name, "convert it with bytes()")
        raise UsageError(f"a payload must be bytes, not {name}: {cure}")


def check_ids(ids: Sequence[bytes]) -> None:
    if not isinstance(ids, Sequence) or any(type(id) is not bytes or len(id) != 32 for id in ids):
        raise UsageError("an id is the SHA-256 of a payload, as 32 bytes")
