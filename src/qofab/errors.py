"""The exceptions that qofab raises. Nothing that a peer sends causes one in `handle`."""

__all__ = [
    "ApplicationError",
    "ConfigError",
    "FormatError",
    "HaltedError",
    "PrunedError",
    "QofabError",
    "RefusedError",
    "StoreError",
    "TransportError",
    "UsageError",
]


class QofabError(Exception):
    """The base of all of qofab's exceptions. The message names the cause."""


class ConfigError(QofabError, ValueError):
    """A cluster, a key, a setting or one of their files cannot be used."""


class UsageError(QofabError, TypeError):
    """The host called qofab in a way that its contract forbids. The call changed nothing."""


class RefusedError(QofabError, ValueError):
    """The node did not take `payloads`. It took the others that were submitted with them.

    `reasons` has one for each: "too large", "invalid", "not admitted", "sealed" or "repeat".
    """

    def __init__(
        self, message: str, payloads: tuple[bytes, ...] = (), reasons: tuple[str, ...] = ()
    ) -> None:
        super().__init__(message)
        self.payloads = payloads
        self.reasons = reasons


class FormatError(QofabError, ValueError):
    """Bytes that should hold a receipt or a block do not."""


class PrunedError(QofabError):
    """The history that was asked for is gone. `floor` is the first height that is still held."""

    def __init__(self, message: str, floor: int = 0) -> None:
        super().__init__(message)
        self.floor = floor

    @classmethod
    def at(cls, height: int, floor: int) -> "PrunedError":
        return cls(f"height {height} is pruned: the history here starts at height {floor}", floor)


class ApplicationError(QofabError):
    """The application raised or was wrong at `height`, and has stopped. With 0, there is none."""

    def __init__(self, message: str, height: int = 0) -> None:
        super().__init__(message)
        self.height = height


class StoreError(QofabError):
    """A store cannot be opened, read or written. The node must stop."""


class TransportError(QofabError):
    """A transport cannot start."""


class HaltedError(QofabError):
    """The node stopped itself, because going on could make it contradict its own signatures."""
