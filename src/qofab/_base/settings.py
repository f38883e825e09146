"""What each node may choose for itself. None of it affects safety or the rules of ordering."""

import math

import attrs

from qofab.errors import ConfigError


@attrs.frozen(kw_only=True)
class Settings:
    """One node's timing. Times are in seconds."""

    batch_delay: float = 0.1
    """The longest that a small batch waits for the next round to end."""
    round_threshold: int = 1
    """The paper's K: a round starts at once when the lists hold this many new entries."""
    round_delay: float = 0.05
    """The longest that a round waits for that, and for n - f lists with no batch in flight."""
    linger: float = 0.002
    """The longest that a small batch waits, after a round, for the host's next payload."""
    body_wait: float = 0.02
    """How long to wait for a client to bring a payload that a peer has already listed."""
    resend_interval: float = 0.25
    """How long something may go unanswered before it is sent again."""
    view_timeout: float = 1.0
    """How long "pbft" waits for a leader, at the least."""

    def __attrs_post_init__(self) -> None:
        for name, value in attrs.asdict(self).items():
            whole = name == "round_threshold"
            if type(value) not in ((int,) if whole else (int, float)) or not 0 < value < math.inf:
                kind = "whole number" if whole else "number of seconds"
                raise ConfigError(f"{name} must be a positive {kind}, not {value!r}")
