"""Which values make sense in a cluster: n, f, kappa, the rule, epochs and members' addresses."""

import re
from collections.abc import Collection

from qofab._base.limits import MAX_ITEMS
from qofab.errors import ConfigError

RULES = ("stream", "paper")
PROTOCOLS = ("pbft", "async", "host")

EPOCH_HEIGHTS = 10_000
"""That of a new cluster. A file or a `Cluster` that names none has epochs without an end."""

BLOCK_VERSION = 2
"""The newest rules by which a delivery becomes a block. Version 2 pads, and leaves repeats out."""
ENVELOPE_TAGS = (b"\x00qofab\x00\x01", b"\x00qofab\x00\x02")
"""How an envelope of each version begins. Those beyond a cluster's `block_version` are plain."""

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f.]*:[0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|([\w.-]+)):([0-9]{1,5})")


def check_parameters(n: int, f: int, kappa: int, rule: str) -> None:
    check_size(n)
    for name, value in (("f", f), ("kappa", kappa)):
        if type(value) is not int or value < 0:
            raise ConfigError(f"{name} must be a whole number, 0 or more, not {value!r}")
    if n <= 3 * f:
        raise ConfigError(f"f={f} is too large for n={n}: n must be greater than 3f")
    if kappa >= n - 2 * f:
        raise ConfigError(
            f"kappa={kappa} is too large for n={n} and f={f}: it must be less than n - 2f"
        )
    check_choice("rule", rule, RULES)


def check_epochs(heights: int | None, remembered: int | None) -> None:
    if heights is not None and (type(heights) is not int or not 1 <= heights < 2**32):
        raise ConfigError(
            f"epoch_heights must be a whole number from 1 to 2**32 - 1, or None, not {heights!r}"
        )
    if remembered is not None and (type(remembered) is not int or not 0 <= remembered < MAX_ITEMS):
        raise ConfigError(
            f"remember_epochs must be a whole number from 0 to {MAX_ITEMS - 1}, or None for ever, "
            f"not {remembered!r}"
        )


def check_size(n: int) -> None:
    if type(n) is not int or not 1 <= n <= MAX_ITEMS:
        raise ConfigError(f"n, the number of nodes, must be from 1 to {MAX_ITEMS}, not {n!r}")


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ConfigError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def split_address(address: str) -> tuple[str, int]:
    """The host and the port of "host:port", or of "[host]:port" for an IPv6 host."""
    match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    if match is None:
        raise ConfigError(
            f'the address {address!r} is not of the form "host:port" or "[IPv6 address]:port"'
        )
    port = int(match[3])
    if not 1 <= port <= 65535:
        raise ConfigError(f"the port of the address {address!r} must be from 1 to 65535")
    return match[1] or match[2], port
