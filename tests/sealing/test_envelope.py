import json
import random
from itertools import combinations
from pathlib import Path

import pytest
from nacl import bindings as sodium

import qofab
from qofab.errors import RefusedError, UsageError
from qofab.sealing import _envelope as sealed
from qofab.sealing._envelope import open_envelope
from qofab.sealing._seal import derive_seed

FILES = [Path(__file__).parent / name for name in ("vectors.json", "vectors2.json")]
VECTORS = [case for file in FILES for case in json.loads(file.read_text())]
CLUSTER, KEYS = qofab.generate_cluster(4, seed=1, limits=qofab.Limits(max_payload=70_000))
COMMITTEE = sealed.committee_of(CLUSTER)
SECRETS = [key.derive("curve") for key in KEYS]


def unhex(text):
    return None if text is None else bytes.fromhex(text)


def shares_of(data, committee=COMMITTEE, secrets=SECRETS):
    envelope = sealed.parse(committee, data)
    found = [
        envelope and sealed.unwrap_all(committee, [envelope], *each)[0]
        for each in enumerate(secrets)
    ]
    return [each and each.share for each in found]


def unseal(committee, data, seed):
    found = open_envelope(committee, data, seed)
    return found and found.payload


def opened(data):
    return unseal(COMMITTEE, data, sealed.combine(dict(enumerate(shares_of(data)[:2]))))


@pytest.mark.parametrize("case", VECTORS, ids=lambda c: f"{c['name']}-{len(c['unwrapped'])}")
def test_the_vectors_give_their_shares_and_one_verdict_from_any_of_them(case):
    secrets = [unhex(secret) for secret in case["curve_secrets"]]
    keys = tuple(map(sodium.crypto_scalarmult_base, secrets))
    committee = sealed.Committee(unhex(case["chain"]), case["f"], keys, case.get("version", 1))
    data, seed, payload = (unhex(case[name]) for name in ("envelope", "seed", "opens_to"))
    shares = shares_of(data, committee, secrets)
    assert shares == [unhex(share) for share in case["unwrapped"]]
    good = [(node, share) for node, share in enumerate(shares) if share]
    for some in combinations(good, committee.f + 1):
        assert unseal(committee, data, sealed.combine(dict(some))) == payload
    assert unseal(committee, data, seed) == payload
    if payload is not None:
        label = sealed.parse(committee, data).label
        assert sealed.seal_with(committee, seed, payload, label) == data
    if "secret" in case:
        assert derive_seed(committee, unhex(case["secret"]), payload) == seed


@pytest.mark.parametrize("payload", [b"", b"alice buys 10", b"\0qofab\0\2", bytes(60_000)], ids=len)
def test_a_sealed_payload_opens_and_has_the_stated_size(payload):
    data = qofab.seal(CLUSTER, payload, label=b"fee")
    assert qofab.is_envelope(data)
    assert len(data) == (256 if len(payload) < 256 else 61_440) + 3 + 186 + 64 * 4
    assert opened(data) == payload


def test_both_libraries_give_the_same_x25519_also_on_odd_points():
    rng, p = random.Random(1), sealed.PRIME
    order_8 = 325606250916557431795983626356110631294008115727848805560023387167927233504
    odd = [0, 1, order_8, p - 1, p, p + 1, p + 9, 2**255 - 1, *range(2, 12)]
    points = [(each | top).to_bytes(32, "little") for each in odd for top in (0, 2**255)]
    fast, parallel = (sealed.CurveKey(SECRETS[0], parallel=how) for how in (False, True))
    assert fast.point == parallel.point and fast.exchange(points[4]) == bytes(32)
    for point in points + [rng.randbytes(32) for _ in range(50)]:
        assert fast.exchange(point) == parallel.exchange(point)


def test_short_payloads_look_alike_and_long_ones_grow_little():
    assert len({len(qofab.seal(CLUSTER, bytes(size))) for size in (0, 10, 11, 255)}) == 1
    for size in [*range(256, 3000), 2**20 - 1, 2**20, 2**20 + 1]:
        assert size < sealed.padded_size(size, 2) <= (size + 1) * 17 / 16


def test_a_secret_gives_the_same_envelope_and_the_same_signer_for_another_committee():
    def seal(cluster=CLUSTER, payload=b"a", secret=bytes(range(16)), attempt=0):
        data = qofab.seal(cluster, payload, secret=secret, attempt=attempt)
        return data, qofab.read_label(cluster, data)[0]

    assert seal() == seal()
    others = seal(payload=b"b"), seal(secret=bytes(16)), seal(attempt=1)
    assert len({signer for _, signer in (seal(), *others)}) == 4
    reordered = CLUSTER.successor(members=CLUSTER.members[::-1])
    again, signer = seal(reordered)
    assert signer == seal()[1]
    shares = shares_of(again, sealed.committee_of(reordered), SECRETS[::-1])
    assert all(shares) and set(shares).isdisjoint(shares_of(seal()[0]))
    for wrong in b"short", "sixteen characters":
        with pytest.raises(UsageError, match="at least 16 random bytes"):
            seal(secret=wrong)


def test_each_envelope_has_a_seed_of_its_own():
    first, second = (qofab.seal(CLUSTER, b"the same") for _ in range(2))
    assert set(shares_of(first)).isdisjoint(shares_of(second))


def test_a_label_can_name_its_signer():
    signer, label = qofab.read_label(CLUSTER, qofab.seal(CLUSTER, b"x", lambda s: b"pays " + s))
    assert len(signer) == 32
    assert label == b"pays " + signer


def test_no_changed_or_cut_copy_gives_a_label_or_a_share():
    data, rng = qofab.seal(CLUSTER, b"alice buys", b"fee"), random.Random(1)
    copies = [data[:size] for size in range(len(data))] + [data + b"\0"]
    for at in range(len(data)):
        copies.append(data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :])
    for copy in copies:
        assert qofab.read_label(CLUSTER, copy) is None
    for copy in rng.sample(copies, 100):
        assert shares_of(copy) == [None] * 4


def test_another_cluster_reads_no_label():
    other, _ = qofab.generate_cluster(4, seed=1, kappa=1)
    assert qofab.read_label(other, qofab.seal(CLUSTER, b"x")) is None


def test_a_seed_that_is_not_below_the_prime_opens_nothing():
    seed = (sealed.PRIME + 1).to_bytes(32)
    assert unseal(COMMITTEE, sealed.seal_with(COMMITTEE, seed, b"x"), seed) is None


def test_the_largest_payload_fills_the_limit():
    assert len(qofab.seal(CLUSTER, bytes(67_583), bytes(1974))) == 70_000


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((CLUSTER, "text"), UsageError, "encode it first"),
        ((b"payload", CLUSTER), UsageError, "must be a Cluster"),
        ((CLUSTER, b"x", "fee"), UsageError, "label must be bytes"),
        ((CLUSTER, b"x", lambda signer: None), UsageError, "label must be bytes"),
        ((CLUSTER, b"x", bytes(2**16)), RefusedError, "the most is 65535"),
        ((CLUSTER, bytes(67_584)), RefusedError, "sealing adds 2490 bytes"),
    ],
)
def test_what_cannot_be_sealed_is_refused_with_the_cause(arguments, error, cause):
    with pytest.raises(error, match=cause):
        qofab.seal(*arguments)
