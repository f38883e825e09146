"""Void envelopes: those that a cheating client makes, and a thief's copies of an honest one."""

from collections.abc import Callable
from random import Random

import attrs
from nacl import bindings as sodium

from qofab._base.group import ORDER
from qofab.sealing import _envelope as sealed
from qofab.sealing._envelope import PRIME, Committee, Envelope


def random_seed(random: Random) -> bytes:
    return random.randrange(PRIME).to_bytes(32)


@attrs.define
class _Recipe:
    """What goes into an envelope. A cheat changes one part, and all the rest is made to fit."""

    committee: Committee
    random: Random
    seed: bytes
    shares: list[bytes]
    key_seed: bytes
    signer_seed: bytes
    edit_padded: Callable[[bytes], bytes] = bytes
    edit_head: Callable[[bytes], bytes] = bytes
    edit_envelope: Callable[[bytes], bytes] = bytes

    def some_nodes(self) -> list[int]:
        n = len(self.shares)
        return self.random.sample(range(n), self.random.choice([1, self.random.randint(1, n)]))

    def finish(self, payload: bytes) -> bytes:
        signer, signing_key = sealed.signer_of(self.signer_seed)
        exchanged = sealed.exchange_with_all(self.committee, self.seed)
        head = self.edit_head(sealed.make_head(self.committee, signer, exchanged, self.shares, b""))
        padded = self.edit_padded(sealed.pad(payload, self.committee.version))
        body = sealed.encrypt(self.key_seed, head, padded)
        return self.edit_envelope(head + body + sealed.sign(signing_key, head, body))


def _spoil_slots(draft: _Recipe) -> None:
    places = [sealed.SLOTS_AT + sealed.SLOT_SIZE * node for node in draft.some_nodes()]
    draft.edit_head = lambda head: _flipped(head, *places)


def _leave_the_polynomial(draft: _Recipe) -> None:
    for node in draft.some_nodes():
        draft.shares[node] = random_seed(draft.random)


def _add_the_prime(draft: _Recipe) -> None:
    for node in draft.some_nodes():
        draft.shares[node] = (int.from_bytes(draft.shares[node]) + PRIME).to_bytes(32)


def _use_another_key(draft: _Recipe) -> None:
    draft.key_seed = random_seed(draft.random)


def _use_another_signer(draft: _Recipe) -> None:
    draft.signer_seed = random_seed(draft.random)


def _use_a_low_order_point(draft: _Recipe) -> None:
    draft.edit_head = lambda head: _replaced(head, sealed.POINT, bytes(32))


def _cut_short(draft: _Recipe) -> None:
    draft.edit_envelope = lambda data: data[: draft.random.randrange(sealed.SLOTS_AT, len(data))]


def _pad_wrongly(draft: _Recipe) -> None:
    """Version 1 has no padding to spoil."""
    if draft.committee.version == 1:
        _use_another_key(draft)
    cut, added = draft.random.choice([(1, b""), (1, b"\1"), (0, bytes(16)), (256, bytes(256))])
    draft.edit_padded = lambda padded: padded[: len(padded) - cut] + added


CHEATS = (
    _pad_wrongly,
    _spoil_slots,
    _leave_the_polynomial,
    _add_the_prime,
    _use_another_key,
    _use_another_signer,
    _use_a_low_order_point,
    _cut_short,
)


def cheat(committee: Committee, payload: bytes, random: Random) -> bytes:
    seed = random_seed(random)
    draft = _Recipe(committee, random, seed, sealed.split(committee, seed), seed, seed)
    random.choice(CHEATS)(draft)
    return draft.finish(payload)


def stolen_copies(victim: Envelope, random: Random) -> list[bytes]:
    """Other payloads with the victim's slots. If a node unwrapped one, the victim would open."""
    head, body, signature = victim.head, victim.body, victim.signature
    signer, signing_key = sodium.crypto_sign_seed_keypair(random.randbytes(32))
    own_head = _replaced(head, sealed.SIGNER, signer)
    # The victim may be a cheat's, so its signature can be any 64 bytes.
    larger_s = ((int.from_bytes(signature[32:], "little") + ORDER) % 2**256).to_bytes(32, "little")
    return [
        head + _flipped(body, random.randrange(len(body))) + signature,
        head + body + signature[:32] + larger_s,
        own_head + body + sealed.sign(signing_key, own_head, body),
    ]


def _flipped(data: bytes, *places: int) -> bytes:
    changed = bytearray(data)
    for place in places:
        changed[place] ^= 1
    return bytes(changed)


def _replaced(data: bytes, field: slice, value: bytes) -> bytes:
    return data[: field.start] + value + data[field.stop :]
