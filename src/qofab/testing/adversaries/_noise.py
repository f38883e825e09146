"""Adversaries that say nothing, or too much."""

from collections import deque
from collections.abc import Sequence
from random import Random
from typing import Any

import attrs

from qofab._kernel.wire import HEADER_SIZE, TYPES
from qofab.testing._simulator.actors import Adversary
from qofab.testing.adversaries._forger import Forger


class Silent(Adversary):
    """Sends nothing."""

    def start(self) -> None:
        self._host.crash()


class Replayer(Adversary):
    """Sends frames that it has sent or received again, later and to anyone."""

    def start(self) -> None:
        self._seen: deque[bytes] = deque(maxlen=500)

    def receive(self, sender: int, frame: bytes) -> None:
        self._seen.append(frame)
        super().receive(sender, frame)

    def send(self, to: int, frame: bytes) -> None:
        self._seen.append(frame)
        self.transmit(to, frame)
        self.transmit(self.random.choice(self.simulator.correct), self.random.choice(self._seen))


class Garbage(Forger):
    """Before each frame it sends noise, the frame damaged, or a well-signed mutant of it."""

    def send(self, to: int, frame: bytes) -> None:
        random = self.random
        place, choice = random.randrange(len(frame)), random.randrange(6)
        if choice == 0:
            self.transmit(to, frame[:place] + random.randbytes(random.randrange(40)))
        elif choice == 1:
            self.transmit(to, frame[:place] + random.randbytes(1) + frame[place + 1 :])
        elif choice == 2:
            kind = bytes([random.choice(sorted(TYPES))])
            self.transmit(to, frame[: HEADER_SIZE - 1] + kind + frame[HEADER_SIZE:])
        else:
            self._write(to, self._signed(mutate(self._read(frame), random)))
        self.transmit(to, frame)


def mutate(value: Any, random: Random) -> Any:
    """The value with one part changed. It still decodes, and may make no sense."""
    if attrs.has(type(value)):
        name = random.choice(attrs.fields(type(value))).name
        return attrs.evolve(value, **{name: mutate(getattr(value, name), random)})
    if isinstance(value, bool):
        return not value
    if isinstance(value, int):
        return random.choice([0, 1, abs(value - 1), (value + 1) % 2**64, 2**62, 2**64 - 1])
    if isinstance(value, bytes):
        if len(value) in (32, 64):
            return random.choice([random.randbytes(len(value)), bytes(len(value))])
        return random.choice([b"", value[1:], value * 2, random.randbytes(len(value))])
    if isinstance(value, tuple) and value:
        place = random.randrange(len(value))
        changed = (*value[:place], mutate(value[place], random), *value[place + 1 :])
        return random.choice([(), value[1:], value * 2, value[:1] * len(value), changed, changed])
    return value


class Flooder(Forger):
    """Ten times a second it lists `payloads` valid payloads, far past its share, and sends each
    node `messages` well-signed messages for future rounds, views and labels."""

    def __init__(self, payloads: int = 20, messages: int = 5, size: int = 0) -> None:
        self._payloads = payloads
        self._messages = messages
        self._size = size

    def start(self) -> None:
        self._samples: dict[type, Any] = {}
        self._parts.channel.sender.room = lambda: (2**32, 2**64)  # type: ignore[method-assign]
        self.every(0.1, self._flood)

    def submit(self, payloads: Sequence[bytes]) -> None:
        pass

    def send(self, to: int, frame: bytes) -> None:
        content = self._read(frame)
        self._samples[type(content)] = content
        self.transmit(to, frame)

    def _flood(self) -> None:
        if self._host.replica.statistics().pending < 4 * self._share():
            flood = [self._own_payload("flood").ljust(self._size) for _ in range(self._payloads)]
            self._host.submit(flood)
        for _ in range(self._messages if self._samples else 0):
            content = self._signed(self._later(self.random.choice(list(self._samples.values()))))
            for to in self.simulator.correct:
                self._write(to, content)

    def _share(self) -> int:
        return self.simulator.cluster.limits.pending_payloads

    def _later(self, content: Any) -> Any:
        if hasattr(content, "batch"):
            return attrs.evolve(content, batch=self._later(content.batch))
        names = [name for name in ("round", "view", "label") if hasattr(content, name)]
        if not names:
            return content
        name, step = (
            self.random.choice(names),
            self.random.randrange(2 ** self.random.randrange(32)),
        )
        return attrs.evolve(content, **{name: getattr(content, name) + 20 + step})
