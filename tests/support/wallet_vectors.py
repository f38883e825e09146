"""The vectors that hold Python and JavaScript to one verdict. Run this file to write them.

Each case has a kind, its inputs and what a verifier must find: null if it must refuse. The cases
are built by hand, with keys that all know, so they include what no correct member would sign.
"""

import json
import tempfile
from functools import cache
from hashlib import sha256, sha512
from itertools import count
from pathlib import Path
from unittest import mock

import attrs
import msgpack
from nacl import bindings as sodium
from nacl.exceptions import BadSignatureError

import qofab
from qofab._base.group import ORDER
from qofab._kernel.signing import Signer, Vote, _signed_bytes, certificate_of
from qofab._proofs.attestation import Attestation, sign_attestation
from qofab._proofs.closing import Closing, _Unread, walk
from qofab._proofs.header import Header
from qofab._proofs.receipt import Receipt, Seal, verify_repeat, verify_void
from qofab._proofs.result import Result, SignedAnswer, results_tree
from qofab._proofs.signed import OutcomeHashes, SignedHeader
from qofab._proofs.tree import IdTree
from qofab.errors import ConfigError, FormatError
from qofab.sealing import _envelope
from qofab.sealing._envelope import PRIME, committee_of, in_version, open_envelope, seal_with

FILE = Path(__file__).parents[2] / "js" / "test" / "vectors.json"


def hashed(data):
    return sha256(data).digest()


SEED, SECRET, CHALLENGE = bytes(range(32)), hashed(b"secret"), hashed(b"challenge")
KEYS = [qofab.NodeKey(hashed(b"%d" % number)) for number in range(8)]
KEY_OF = {key.public_key: key for key in KEYS}
MEMBERS = [
    qofab.Member(key.public_key, b"%d" % at, sodium.crypto_scalarmult_base(key.derive("curve")))
    for at, key in enumerate(KEYS)
]
FIRST = qofab.Cluster(MEMBERS[:4], timestamps=True, epoch_heights=None)
SECOND = FIRST.successor(members=MEMBERS[1:])
THIRD = SECOND.successor(members=MEMBERS[4:], epoch_heights=100)
OLD = attrs.evolve(FIRST, block_version=1)
LOW = qofab.Cluster([attrs.evolve(MEMBERS[0], curve_key=bytes(32)), *MEMBERS[1:4]])
CLUSTERS = {"first": FIRST, "second": SECOND, "third": THIRD, "old": OLD, "low curve key": LOW}


# Python's verdicts


def judge(case):
    """What Python finds for a case, as the file has it."""
    inputs = {
        name: bytes.fromhex(value) if name in BYTES else value
        for name, value in case.items()
        if name not in ("kind", "name", "finds", "mutate")
    }
    if "cluster" in inputs:
        inputs["cluster"] = CLUSTERS[inputs["cluster"]]
    try:
        return json.loads(json.dumps(JUDGES[case["kind"]](**inputs), default=bytes.hex))
    except (FormatError, ConfigError, BadSignatureError):
        return None


def judge_file(text):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "file").write_bytes(text.encode())
        return qofab.load_cluster(Path(folder, "file")).fingerprint


def judge_envelope(cluster, proof, seed):
    opened = open_envelope(committee_of(cluster), proof, seed)
    return opened and [opened.payload, opened.label]


def judge_receipt(cluster, payload, proof):
    receipt = Receipt.from_bytes(proof)
    if qofab.verify_receipt(cluster, payload, proof):
        return [receipt.height, receipt.index, receipt.epoch, receipt.time, receipt.id]
    if verify_void(cluster, payload, proof):
        return "void"
    return "repeat" if verify_repeat(cluster, payload, proof) else None


def judge_result(cluster, payload, proof):
    result = Result.from_bytes(proof)
    holds = qofab.verify_result(cluster, payload, proof)
    return [result.height, result.data, result.state_hash] if holds else None


def judge_answer(cluster, challenge, request, proof):
    answer = SignedAnswer.from_bytes(proof)
    holds = answer.verify(cluster, challenge, request)
    return [answer.signer, answer.height, answer.failed, answer.data] if holds else None


def judge_attestation(cluster, challenge, proof):
    signers = Attestation.from_bytes(proof).signers(cluster, challenge)
    return None if signers is None else sorted(signers)


def judge_closing(cluster, proof):
    newest = walk(cluster, [Closing.from_bytes(proof)])
    return newest.fingerprint if newest and newest is not cluster else None


BYTES = {"proof", "payload", "label", "seed", "secret", "challenge", "request", "key", "message"}
JUDGES = {
    "signature": lambda key, message, proof: bool(sodium.crypto_sign_open(proof + message, key)),
    "file": judge_file,
    "seal": lambda **arguments: hashed(qofab.seal(**arguments)),
    "envelope": judge_envelope,
    "label": lambda cluster, proof: qofab.read_label(cluster, proof),
    "receipt": judge_receipt,
    "result": judge_result,
    "answer": judge_answer,
    "attestation": judge_attestation,
    "closing": judge_closing,
}


def mutations(case):
    """The case with one bit of each byte of its proof changed, and with that cut or extended."""
    proof = bytes.fromhex(case["proof"])
    flipped = [
        proof[:at] + bytes([byte ^ 1 << at % 8]) + proof[at + 1 :] for at, byte in enumerate(proof)
    ]
    changed = [*flipped, *(proof[:size] for size in range(len(proof))), proof + b"\0"]
    return [case | {"proof": each.hex()} for each in changed]


# Signatures that no library would make


def little(number):
    return number.to_bytes(32, "little")


def times_base(scalar):
    return sodium.crypto_scalarmult_ed25519_base_noclamp(little(scalar))


NEUTRAL = little(1)
EIGHTH = bytes.fromhex("c7176a703d4dd84fba3c0b760d10670f2a2053fa2c39ccc64ec7fd7792ac037a")
SMALL = [NEUTRAL]
while len(SMALL) < 8:
    SMALL.append(sodium.crypto_core_ed25519_add(SMALL[-1], EIGHTH))
MISSPELT = [
    little(y) for y in (PRIME, PRIME + 1, 1 + 2**255, PRIME - 1 + 2**255, PRIME + 1 + 2**255)
]
"""Other encodings of points of small order."""


def scalar_of(key):
    half = int.from_bytes(sha512(key.derive("signing")).digest()[:32], "little")
    return half & 2**254 - 8 | 2**254


def challenge_of(point, key, message):
    return int.from_bytes(sha512(point + key + message).digest(), "little") % ORDER


def sign_with(scalar, key, message, nonce, point):
    return point + little((nonce + challenge_of(point, key, message) * scalar) % ORDER)


def odd_signatures(key, message):
    """By a member who knows its key. Some verifier or other accepts each of the bad ones."""

    def signed(nonce, point):
        return sign_with(scalar_of(key), key.public_key, message, nonce, point)

    good = signed(7, times_base(7))
    yield "a nonce of the signer's choice", True, good
    for at, point in enumerate(SMALL + MISSPELT):
        yield f"R is small-order point {at}" if at else "R is neutral", False, signed(0, point)
    for at in 1, 4:
        mixed = sodium.crypto_core_ed25519_add(times_base(7), SMALL[at])
        yield f"R is off the group by point {at}", False, signed(7, mixed)
    for times in 1, 8:
        high = int.from_bytes(good[32:], "little") + times * ORDER
        yield f"S is {times} orders too high", False, good[:32] + little(high)
    yield "R is no point", False, signed(7, little(2))
    yield "all zero", False, bytes(64)


def signature_cases():
    key, message = KEYS[0], b"message"

    def first_message(public, wanted):
        """One whose hash cancels a key's small part, or does not."""
        messages = (b"%d" % number for number in count())
        return next(m for m in messages if challenge_of(times_base(7), public, m) % 8 == wanted)

    for name, holds, proof in odd_signatures(key, message):
        yield name, holds, {"key": key.public_key, "message": message, "proof": proof}
    mixed = sodium.crypto_core_ed25519_add(key.public_key, EIGHTH)
    keys = [
        (f"the key is small-order point {at}", 0, p, 0) for at, p in enumerate(SMALL + MISSPELT)
    ]
    keys += [(f"the key is off the group, k = {k} mod 8", scalar_of(key), mixed, k) for k in (0, 3)]
    keys += [("the key is no point", 0, little(2), 0)]
    for name, scalar, public, wanted in keys:
        message = first_message(public, wanted)
        proof = sign_with(scalar, public, message, 7, times_base(7))
        yield name, bool(scalar and not wanted), {"key": public, "message": message, "proof": proof}


# Clusters


def text_of(cluster):
    with tempfile.TemporaryDirectory() as folder:
        qofab.save_cluster(cluster, path := Path(folder, "file"))
        return path.read_text()


BAD_KEYS = {
    "the neutral point": NEUTRAL,
    "of order 8": EIGHTH,
    "misspelt": little(PRIME + 1),
    "no point": little(2),
    "off the group by order 2": sodium.crypto_core_ed25519_add(KEYS[1].public_key, SMALL[4]),
    "another member's": KEYS[2].public_key,
}


def file_cases():
    limits = qofab.Limits(max_payload=1000, pending_payloads=200, pending_bytes=2**32 - 1)
    coin_keys = [times_base(number) for number in range(1, 5)]
    kinds = {
        "one member": qofab.Cluster(MEMBERS[:1]),
        "other rules": qofab.Cluster(MEMBERS[:4], kappa=1, rule="paper", limits=limits),
        "async": qofab.Cluster(MEMBERS[:4], consensus="async", coin_keys=coin_keys),
        "remembers nothing": THIRD.successor(validate_version=2, remember_epochs=0),
    }
    for name, cluster in kinds.items():
        yield name, True, {"text": text_of(cluster)}
    text, key = text_of(FIRST), KEYS[1].public_key.hex()
    good = {
        "from Windows": "\ufeff" + text.replace("\n", "\r\n"),
        "from a chat": "```toml\n" + text.replace(" = ", "\xa0= ") + "```\n",
        "in other quotes": text.replace('"', "'"),
        "a key in capitals": text.replace(key, key.upper()),
        "a default spelt out": text.replace("kappa", "validate_version = 0\nkappa"),
    }
    bad = {
        "empty": "",
        "a key file": text.replace("qofab cluster", "qofab key"),
        "a later version": text.replace("\nversion = 2", "\nversion = 3"),
        "a later block_version": text.replace("block_version = 2", "block_version = 3"),
        "an unknown setting": text.replace("kappa", "colour = 1\nkappa"),
        "a missing setting": text.replace("kappa = 0", ""),
        "f is too large": text.replace("f = 1", "f = 2"),
        "kappa is too large": text.replace("kappa = 0", "kappa = 2"),
        "a misspelt rule": text.replace("stream", "Stream"),
        "a misspelt consensus": text.replace("pbft", "PBFT"),
        "n is wrong": text.replace("n = 4", "n = 5"),
        "a generation and no parent": text.replace("kappa", "generation = 1\nkappa"),
    }
    bad |= {f"a key is {name}": text.replace(key, odd.hex()) for name, odd in BAD_KEYS.items()}
    for name, text in (good | bad).items():
        yield name, name in good, {"text": text}


def votes(cluster, statement, signers):
    keys = [KEY_OF[cluster.members[signer % cluster.n].public_key] for signer in signers]
    return tuple(
        Vote(signer, Signer(cluster, key).sign(statement))
        for signer, key in zip(signers, keys, strict=True)
    )


def bad_votes(cluster, statement, needed):
    good = votes(cluster, statement, range(needed))
    yield "one vote too few", good[:-1]
    yield "a signer twice", (*good[:-1], good[0])
    yield "votes out of order", good[::-1]
    yield (
        "a signer beyond n",
        votes(cluster, statement, [*range(needed - 1), cluster.n + needed - 1]),
    )
    yield "a false vote beyond those needed", (*good, Vote(needed, good[0].signature))
    key = KEY_OF[cluster.members[0].public_key]
    message = _signed_bytes(cluster, statement)
    for name, _, signature in odd_signatures(key, message):
        if name in ("R is neutral", "R is off the group by point 1", "S is 1 orders too high"):
            yield name, (Vote(0, signature), *good[1:])


def header_of(ids=b"", **fields):
    root = IdTree(ids).root
    header = Header(
        0, 300, False, 1_700_000_000_123, len(ids) // 32, SECRET, root, SEED, 0, 0, 0, 2
    )
    return attrs.evolve(header, **fields)


def closing_of(cluster, successor, **fields):
    header = header_of(**{"ends_epoch": True, "epoch": cluster.generation, "height": 9} | fields)
    closing = Closing(header, 77, successor)
    signers = cluster.in_epoch(header.epoch)
    return attrs.evolve(closing, votes=votes(signers, closing.statement, range(cluster.quorum)))


CHANGES = closing_of(FIRST, SECOND), closing_of(SECOND, THIRD)


def closing_cases():
    def case(name, holds, closing, cluster="first", **more):
        return name, holds, {"cluster": cluster, "proof": bytes(closing), **more}

    def naming(data, generation=1):
        return closing_of(FIRST, _Unread(generation, data))

    good, data = CHANGES[0], bytes(SECOND)
    yield case("a change", True, good, mutate=True)
    yield case("the next change", True, CHANGES[1], "second")
    yield case("in the last epoch but one", True, closing_of(FIRST, SECOND, epoch=2**32 - 2))
    yield case("in the last epoch", False, closing_of(FIRST, SECOND, epoch=2**32 - 1))
    yield case("one is left out", False, CHANGES[1])
    yield case("of another chain", False, good, "old")
    yield case("no change", False, closing_of(FIRST, None))
    yield case("its header ends no epoch", False, closing_of(FIRST, SECOND, ends_epoch=False))
    yield case("its block is not empty", False, closing_of(FIRST, SECOND, count=1))
    yield case("a successor of another", False, closing_of(FIRST, OLD.successor()))
    yield case("it skips a generation", False, closing_of(FIRST, THIRD))
    yield case("it misstates the generation", False, naming(data, 2))
    yield case("the successor is no cluster", False, naming(msgpack.packb([1, 2])))
    yield case("the successor has a byte more", False, naming(data + b"\0"))
    yield case("the successor is misspelt", False, naming(data[:1] + b"\xcc" + data[1:]))
    yield case("the successor has version 2", False, naming(data[:1] + b"\2" + data[2:]))
    items = msgpack.unpackb(data)
    options = items.pop()
    for name, changed in (
        ("are out of order", options[::-1]),
        ("are repeated", [options[0], *options]),
        ("spell a default out", [*options, ["validate_version", 0]]),
    ):
        yield case(
            f"the successor's settings {name}", False, naming(msgpack.packb([*items, changed]))
        )
    for name, key in BAD_KEYS.items():
        yield case(f"a new key is {name}", False, naming(data.replace(KEYS[1].public_key, key)))
    for name, bad in bad_votes(FIRST, good.statement, FIRST.quorum):
        yield case(name, False, attrs.evolve(good, votes=bad))


# Envelopes


def envelope_of(payload=b"buy", label=b"fee", cluster=FIRST, seed=SEED):
    return seal_with(committee_of(cluster), seed, payload, label)


def seal_cases():
    usual = {"cluster": "first", "payload": b"buy", "label": b"", "secret": SECRET, "attempt": 0}
    changes = [{"cluster": name} for name in CLUSTERS] + [{"attempt": 2**32 - 1}]
    for change in changes:
        yield str(*change.values()), True, usual | change
    yield "a label", True, usual | {"label": b"fee"}
    for size in 0, 255, 256, 271, 272, 1023, 1024:
        yield f"{size} bytes", True, usual | {"payload": (b"\x80\0" * size)[:size]}


def envelope_cases():
    def case(name, holds, proof, cluster="first", seed=SEED, **more):
        return name, holds, {"cluster": cluster, "proof": proof, "seed": seed, **more}

    def spoilt(**parts):
        with mock.patch.multiple(_envelope, **parts):
            return envelope_of()

    def sign_oddly(key, head, body):
        scalar = int.from_bytes(sha512(key[:32]).digest()[:32], "little") & 2**254 - 8 | 2**254
        message = _envelope.hashed(b"envelope", head, body)
        return sign_with(scalar, key[32:], message, 7, times_base(7))

    shares = _envelope.split(committee_of(FIRST), SEED)
    yield case("it opens", True, envelope_of(), mutate=True)
    yield case("it is empty", True, envelope_of(b"", b""))
    yield case("it ends like padding", True, envelope_of(b"a\x80\0"))
    yield case("version 1", True, envelope_of(cluster=OLD), "old")
    yield case("version 1 under 2", True, seal_with(in_version(committee_of(FIRST), 1), SEED, b"a"))
    later = seal_with(in_version(committee_of(OLD), 2), SEED, b"a")
    yield case("version 2 under 1", False, later, "old")
    yield case("a member's key has low order", True, envelope_of(cluster=LOW), "low curve key")
    yield case("for other members", False, envelope_of(), "second")
    yield case("another seed", False, envelope_of(), seed=SECRET)
    yield case("a seed of p", False, envelope_of(seed=PRIME.to_bytes(32)), seed=PRIME.to_bytes(32))
    yield case("a spoilt slot", False, spoilt(split=lambda *_: [*shares[:3], shares[0]]))
    yield case("a signature with another nonce", False, spoilt(sign=sign_oddly))
    paddings = {"no": b"buy", "a blank": bytes(256), "too much": b"buy\x80".ljust(272, b"\0")}
    paddings["dirty"] = b"buy\x80".ljust(256, b"\1")
    for name, padded in paddings.items():
        yield case(f"{name} padding", False, spoilt(pad=lambda *_, padded=padded: padded))


def label_cases():
    def signed_by(signer, sign):
        start = envelope_of()[:40] + signer + envelope_of()[72:-64]
        return start + sign(_envelope.hashed(b"envelope", start))

    yield "it is signed", True, {"cluster": "first", "proof": envelope_of()}
    yield "for other members", False, {"cluster": "second", "proof": envelope_of()}
    neutral = signed_by(NEUTRAL, lambda message: times_base(7) + little(7))
    yield "its signer is neutral", False, {"cluster": "first", "proof": neutral}
    public, scalar = KEYS[0].public_key, scalar_of(KEYS[0])
    odd = signed_by(public, lambda message: sign_with(scalar, public, message, 0, NEUTRAL))
    yield "R is neutral", False, {"cluster": "first", "proof": odd}


# Receipts, results and answers


def receipt_of(delivered, seal=None, *, signers=FIRST, size=3, position=2, annexes=(), **fields):
    payloads = [delivered if at == position else b"%d" % at for at in range(size)]
    ids = b"".join(map(hashed, payloads))
    signed = SignedHeader(header_of(ids, **fields), (), **dict(annexes))
    signed = attrs.evolve(signed, votes=votes(signers, signed.statement, range(signers.f + 1)))
    return Receipt(signed, position, IdTree(ids).path(position), seal)


def with_signed(receipt, **fields):
    return attrs.evolve(receipt, signed=attrs.evolve(receipt.signed, **fields))


SEAL = Seal(SEED, b"fee", 2)
EARLIER = {
    "changes": CHANGES[:1],
    "sealed_to": in_version(committee_of(FIRST), 1),
    "made_by": FIRST.identity,
}


def receipt_cases():
    def case(name, holds, proof, payload=b"buy", cluster="first", **more):
        return name, holds, {"cluster": cluster, "payload": payload, "proof": bytes(proof), **more}

    def after(*changes, signers=SECOND, epoch=1):
        return receipt_of(b"buy", signers=signers, epoch=epoch, annexes={"changes": changes})

    def patched(old, new):
        """A header that members sign, though no `Header` gives its bytes."""
        header = bytes(plain.signed.header)
        with mock.patch.object(Header, "__bytes__", lambda self: header.replace(old, new)):
            return bytes(receipt_of(b"buy"))

    envelope, plain = envelope_of(), receipt_of(b"buy")
    sealed = receipt_of(envelope, SEAL)
    yield case("plain", True, plain)
    yield case("of another payload", False, plain, b"sell")
    yield case("of another chain", False, plain, cluster="old")
    yield case("with no time", True, receipt_of(b"buy", time_ms=None))
    for height in 1, 127, 128, 2**16, 2**32 - 1, 2**32, 2**53 - 1:
        yield case(f"at height {height}", True, receipt_of(b"buy", height=height))
    for size, position in (1, 0), (16, 15), (17, 16), (257, 256), (4096, 2049):
        receipt = receipt_of(b"buy", size=size, position=position)
        yield case(f"position {position} of {size}", True, receipt)
    yield case("in too large a block", False, receipt_of(b"buy", size=4097, position=4096))
    yield case("after a void and a repeat", True, receipt_of(b"buy", void=1, repeat=2))
    yield case("void and repeat overlap", False, receipt_of(b"buy", void=1, repeat=1))
    yield case("a bit beyond the block", False, receipt_of(b"buy", unlabelled=8))
    yield case("a bitmap ends in zero", False, patched(SEED + b"\0\0", SEED + b"\0\1\0"))
    yield case("a flag of 2", False, patched(b"\1,\0\1", b"\1,\2\1"))
    yield case("a time that it denies", False, patched(b"\1,\0\1", b"\1,\0\0"))
    yield case("a header of version 3", False, receipt_of(b"buy", version=3))
    yield case("of an epoch that the signers lack", False, receipt_of(b"buy", epoch=1))
    for name, bad in bad_votes(FIRST, plain.signed.statement, FIRST.f + 1):
        yield case(name, False, with_signed(plain, votes=bad))
    everyone = votes(FIRST, plain.signed.statement, range(4))
    yield case("all have signed", True, with_signed(plain, votes=everyone))

    yield case("sealed", True, sealed, mutate=True)
    yield case("sealed, by its envelope", True, sealed, envelope, mutate=True)
    yield case("sealed, of another payload", False, sealed, b"sell")
    yield case("sealed, by a stranger's envelope", False, sealed, envelope_of(seed=SECRET))
    nested = receipt_of(envelope_of(envelope), SEAL)
    yield case("an envelope inside an envelope", False, nested, envelope)
    yield case("the seal is withheld", False, receipt_of(envelope))
    yield case("a seal on what was plain", False, receipt_of(b"buy", SEAL))
    yield case("a seal on an unlabelled one", False, receipt_of(envelope, SEAL, unlabelled=4))
    yield case("void", True, receipt_of(envelope, void=4), envelope)
    yield case("void, with a seal", False, receipt_of(envelope, SEAL, void=4), envelope)
    yield case("a repeat", True, receipt_of(envelope, SEAL, repeat=4))
    yield case("a used signer", True, receipt_of(envelope, repeat=4, unlabelled=4), envelope)
    old = receipt_of(envelope_of(cluster=OLD), Seal(SEED, b"fee"), signers=OLD, version=1)
    yield case("version 1", True, old, cluster="old")

    yield case("after a change", True, after(CHANGES[0]))
    yield case("after a change that is known", True, after(CHANGES[0]), cluster="second")
    yield case("after a change that is left out", False, after())
    yield case("after a change, from its own file", True, after(epoch=5), cluster="second")
    yield case("after a change, of too late an epoch", False, after(CHANGES[0], epoch=2))
    yield case("after two changes", True, after(*CHANGES, signers=THIRD, epoch=50))
    yield case("two changes out of order", False, after(*CHANGES[::-1], signers=THIRD))
    yield case("the retired members sign", False, after(CHANGES[0], signers=FIRST))
    yield case("older than the file", False, plain, cluster="second")
    earlier = receipt_of(envelope, SEAL, signers=SECOND, annexes=EARLIER)
    yield case("an earlier cluster made it", True, earlier, cluster="second")
    yield case(
        "its committee is not signed", False, with_signed(plain, sealed_to=EARLIER["sealed_to"])
    )

    # A verifier passes over a change that it knows, but must still refuse one that is malformed.
    unsigned = attrs.evolve(CHANGES[0], votes=())
    yield case("an unsigned change is appended", False, with_signed(plain, changes=(unsigned,)))
    yield case("an unsigned change that is known", True, after(unsigned), cluster="second")
    for name, closing in {
        "changes nothing": closing_of(FIRST, None),
        "ends no epoch": closing_of(FIRST, SECOND, ends_epoch=False),
        "has payloads": closing_of(FIRST, SECOND, count=1),
        "has a bit beyond its block": closing_of(FIRST, SECOND, void=1),
    }.items():
        yield case(f"an appended closing {name}", False, after(closing), cluster="second")


def result_cases():
    def result_of(delivered=b"buy", seal=None, *, size=3, annexes=(), **fields):
        tree = results_tree(tuple(b"result %d" % at for at in range(size)))
        annexes = dict(annexes, outcome=OutcomeHashes(tree.root, b"state"))
        receipt = receipt_of(delivered, seal, size=size, annexes=annexes, **fields)
        return Result(receipt, tree.path(2), b"result 2")

    def case(name, holds, proof, payload=b"buy", **more):
        return name, holds, {"cluster": "first", "payload": payload, "proof": bytes(proof), **more}

    good, plain = result_of(), receipt_of(b"buy")
    yield case("plain", True, good, mutate=True)
    yield case("in a large block", True, result_of(size=17))
    yield case("sealed", True, result_of(envelope_of(), SEAL))
    yield case(
        "with every annex", True, result_of(envelope_of(), SEAL, signers=SECOND, annexes=EARLIER)
    )
    yield case("of another payload", False, good, b"sell")
    yield case("of a repeat", False, result_of(repeat=4))
    yield case("of a void envelope", False, result_of(envelope_of(), void=4), envelope_of())
    yield case("a neighbour's data", False, attrs.evolve(good, data=b"result 1"))
    yield case("with no outcome", False, attrs.evolve(good, receipt=plain))
    for name, bad in (
        ("a receipt's votes", plain.signed.votes),
        *bad_votes(FIRST, good.receipt.signed.statement, 2),
    ):
        yield case(name, False, attrs.evolve(good, receipt=with_signed(good.receipt, votes=bad)))


def answer_cases():
    def case(name, holds, signers=FIRST, cluster="first", mutate=False, **fields):
        answer = SignedAnswer(signers.generation, 300, CHALLENGE, hashed(b"alice"), False, b"10", 1)
        answer = attrs.evolve(answer, **fields)
        [vote] = votes(signers, answer.statement, [answer.signer])
        proof = bytes(attrs.evolve(answer, signature=vote.signature))
        asked = {"cluster": cluster, "challenge": CHALLENGE, "request": b"alice"}
        return name, holds, asked | {"proof": proof, "mutate": mutate}

    yield case("an answer", True, mutate=True)
    yield case("a failure", True, failed=True, data=b"KeyError")
    yield case("an empty one before any block", True, data=b"", height=0)
    yield case("after a change", True, SECOND, "second")
    yield case("from retired members", False, FIRST, "second")
    yield case("it misstates the generation", False, generation=1)
    yield case("to another challenge", False, challenge=SEED)
    yield case("to another request", False, request_hash=hashed(b"bob"))
    yield case("a signer beyond n", False, signer=5)


def attestation_cases():
    def attestation_of(cluster, signers, others=0):
        challenges = SEED * others + CHALLENGE
        keys = {at: KEY_OF[cluster.members[at].public_key] for at in signers}
        tree = IdTree(challenges)
        signatures = {at: sign_attestation(cluster, key, tree.root) for at, key in keys.items()}
        place = others + 1, others, tree.path(others)
        return Attestation(cluster.generation, tree.root, *place, certificate_of(signatures))

    def case(name, holds, proof, cluster="first", challenge=CHALLENGE, **more):
        return (
            name,
            holds,
            {"cluster": cluster, "challenge": challenge, "proof": bytes(proof), **more},
        )

    good = attestation_of(FIRST, [0, 2, 3], 1)
    yield case("gathered", True, good, mutate=True)
    yield case("one member's, in a large tree", True, attestation_of(FIRST, [1], 16))
    yield case("nobody's", True, attestation_of(FIRST, []))
    yield case("after a change", True, attestation_of(SECOND, [6]), "second")
    yield case("from retired members", False, good, "second")
    yield case("of another chain", False, good, "old")
    yield case("of another challenge in its tree", False, good, challenge=SEED)
    yield case("a signer twice", False, attrs.evolve(good, votes=good.votes[:1] * 3))
    message = b"qofab attestation\1" + FIRST.identity + good.root
    for name, holds, signature in list(odd_signatures(KEYS[0], message))[:2]:
        yield case(name, holds, attrs.evolve(good, votes=(Vote(0, signature),)))


@cache
def cases():
    """Each case, and whether it was meant to hold."""
    made = []
    for kind in JUDGES:
        for name, holds, inputs in globals()[f"{kind}_cases"]():
            case = json.loads(json.dumps({"kind": kind, "name": name} | inputs, default=bytes.hex))
            made.append((case | {"finds": judge(case)}, holds))
    return made


def text():
    """One line for each cluster and each case."""
    clusters = [f"{json.dumps(name)}: {json.dumps(text_of(c))}" for name, c in CLUSTERS.items()]
    lines = [json.dumps(case) for case, _ in cases()]
    parts = ['{"clusters": {', ",\n".join(clusters), '}, "cases": [', ",\n".join(lines), "]}\n"]
    return "\n".join(parts)


if __name__ == "__main__":
    FILE.write_text(text())
