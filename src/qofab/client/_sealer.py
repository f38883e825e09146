"""What a client needs before it seals: its own secret, and proof of who the members are now."""

import os
import secrets
import time
from contextlib import suppress
from pathlib import Path

import anyio

from qofab._base import stream
from qofab._base.limits import MIB
from qofab._base.stream import Kind, ProtocolError
from qofab._proofs.attestation import CHALLENGE_SIZE, Attestation
from qofab._system import disk
from qofab._system.log import RateLimitedLog
from qofab.client._connection import Connection, StreamRequest
from qofab.client._gateways import Gateways
from qofab.errors import ConfigError, QofabError

SECRET_SIZE = 32

_FRESH_SECONDS = 30.0
"""How long after its challenge was drawn an attestation counts.

So hiding a change from a client gains nothing unless the retired keys leak within this time. A
client that seals all the time draws a new challenge after half of it, and so never waits.
"""

_GATHER_SECONDS = 1.0
"""After this, each gateway is asked for the signatures of its peers too."""

_PATIENCE = 10.0
"""Seconds for which gateways may answer, and yet bring too few signatures."""

_log = RateLimitedLog("qofab.client")


def stored_secret() -> bytes:
    """This user's secret. It is in a file so that a retry is the same envelope after a restart."""
    try:
        state = Path(os.environ.get("XDG_STATE_HOME", ""))
        if not state.is_absolute():  # Or each working folder would have its own secret.
            state = Path.home() / ".local" / "state"
        path = state / "qofab" / "client.secret"
        if not path.exists():
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            draft = path.with_suffix(f".{secrets.token_hex(8)}")
            disk.create(draft, secrets.token_hex(SECRET_SIZE) + "\n", 0o600)
            try:
                with suppress(FileExistsError):  # Another process was first, and both use its file.
                    os.link(draft, path)
            finally:
                draft.unlink()
            disk.sync_folder(path.parent)
        if os.name == "posix" and path.stat().st_mode & 0o077:
            _log.warning("other users have access to the secret in %s: chmod 600 it", path)
        text = disk.read(path, MIB)
    except (OSError, RuntimeError, ConfigError) as error:
        raise ConfigError(
            f"sealing needs a secret that lasts, and cannot keep one: {error}. Set XDG_STATE_HOME "
            "to a folder that can be written, or pass secret= to open_client"
        ) from None
    with suppress(ValueError):
        if len(secret := bytes.fromhex(text.decode())) == SECRET_SIZE:
            return secret
    raise ConfigError(f"{path} must hold {2 * SECRET_SIZE} hexadecimal digits")


class Attestations:
    """Has n - f members of the newest known cluster sign a challenge, so that none is hidden.

    Times are the wall clock's, since the monotonic one stands still while a laptop sleeps.
    """

    def __init__(self, gateways: Gateways) -> None:
        self._gateways = gateways
        self._cluster = gateways.cluster
        self._challenge = b""
        self._drawn = self._attested = 0.0
        """When the open challenge was drawn, and when the last one that got its signatures was."""
        self._stuck_since = 0.0
        self._requests: dict[bool, StreamRequest] = {}
        self._signers: set[int] = set()
        self._forgers: set[Connection] = set()

    def expire(self) -> None:
        self._withdraw()
        self._drawn = self._attested = 0.0

    async def wait(self) -> None:
        """Return once `gateways.cluster` is known to have been in force a moment ago."""
        gateways = self._gateways
        while True:
            gateways.check()
            if self._cluster is not gateways.cluster:
                self._cluster = gateways.cluster
                self.expire()
            now, needed = time.time(), self._cluster.n - self._cluster.f
            if not 0 <= now - self._drawn < _FRESH_SECONDS / 2:
                self._withdraw()
                self._challenge = secrets.token_bytes(CHALLENGE_SIZE)
                self._drawn = self._stuck_since = now
                self._signers, self._forgers = set(), set()
                self._ask(gather=False)
            if self._requests and (
                now - self._drawn >= _GATHER_SECONDS
                or sum(not each.problem for each in gateways.all) < needed
            ):
                self._ask(gather=True)
            if 0 <= now - self._attested < _FRESH_SECONDS and any(
                each.told_changes for each in gateways.all
            ):
                return
            self._check_progress(now, needed)
            with anyio.move_on_after(_GATHER_SECONDS):
                await gateways.changed.wait()

    def _check_progress(self, now: float, needed: int) -> None:
        """Gateways that are away or full are waited for, as by any call."""
        every = self._gateways.all
        able = sum(
            (each.told_changes and not each.is_submitting) or each in self._forgers
            for each in every
        )
        if not self._requests or able < max(min(len(every), self._cluster.n) - self._cluster.f, 1):
            self._stuck_since = now
        elif now - self._stuck_since >= _PATIENCE:
            raise QofabError(
                f"only {len(self._signers)} of the {needed} members needed have signed that "
                f"cluster {self._cluster.fingerprint} is still in force. "
                "Its nodes may be down, or these gateways may not be its own, or may hide a change"
            )

    def _ask(self, *, gather: bool) -> None:
        if gather not in self._requests:
            body = stream.pack_challenge(self._challenge, gather)
            self._requests[gather] = StreamRequest(Kind.ATTEST, body, self._on_answer)
            self._gateways.ask(self._requests[gather])

    def _withdraw(self) -> None:
        while self._requests:
            self._gateways.withdraw(self._requests.popitem()[1])

    def _on_answer(self, connection: Connection, body: bytes) -> bool:
        """Another generation's comes from a laggard, or is followed by news of the change."""
        self._forgers.add(connection)  # Until the answer has proven to be sound.
        attestation, cluster = Attestation.from_bytes(body), self._cluster
        if attestation.generation == cluster.generation:
            if (signers := attestation.signers(cluster, self._challenge)) is None:
                raise ProtocolError("it sent an attestation that does not verify")
            self._signers |= signers
            if len(self._signers) >= cluster.n - cluster.f:
                self._attested = self._drawn
                self._withdraw()
                self._gateways.changed.notify()
        self._forgers.remove(connection)
        return False
