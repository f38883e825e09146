"""Addresses, written "host:port", or "[host]:port" for an IPv6 host."""

import re

from qofab.errors import ConfigError

_ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f.]*:[0-9A-Fa-f:.]+(?:%[\w.-]+)?)\]|([\w.-]+)):([0-9]{1,5})")


def split_address(address: str) -> tuple[str, int]:
    """The host, without brackets, and the port."""
    match = _ADDRESS.fullmatch(address) if isinstance(address, str) else None
    if match is None:
        raise ConfigError(
            f'the address {address!r} is not of the form "host:port" or "[IPv6 address]:port"'
        )
    port = int(match[3])
    if not 1 <= port <= 65535:
        raise ConfigError(f"the port of the address {address!r} must be from 1 to 65535")
    return match[1] or match[2], port
