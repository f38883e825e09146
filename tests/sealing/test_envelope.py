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

VECTORS = json.loads((Path(__file__).parent / "vectors.json").read_text())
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
    committee = sealed.Committee(unhex(case["chain"]), case["f"], keys)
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


@pytest.mark.parametrize("payload", [b"", b"alice buys 10", sealed.TAG, bytes(60_000)], ids=len)
def test_a_sealed_payload_opens_and_has_the_stated_size(payload):
    data = qofab.seal(CLUSTER, payload, label=b"fee")
    assert qofab.is_envelope(data)
    assert len(data) == len(payload) + 3 + 186 + 64 * 4
    assert opened(data) == payload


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
    assert len(qofab.seal(CLUSTER, bytes(70_000 - 442))) == 70_000


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((CLUSTER, "text"), UsageError, "encode it first"),
        ((b"payload", CLUSTER), UsageError, "must be a Cluster"),
        ((CLUSTER, b"x", "fee"), UsageError, "label must be bytes"),
        ((CLUSTER, b"x", lambda signer: None), UsageError, "label must be bytes"),
        ((CLUSTER, b"x", bytes(2**16)), RefusedError, "the most is 65535"),
        ((CLUSTER, bytes(70_000 - 441)), RefusedError, "sealing adds 442 bytes"),
    ],
)
def test_what_cannot_be_sealed_is_refused_with_the_cause(arguments, error, cause):
    with pytest.raises(error, match=cause):
        qofab.seal(*arguments)
