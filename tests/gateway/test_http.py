import base64
import hashlib
import json
import re

import pytest
import trio
from counting import Counter
from fastapi.openapi.models import OpenAPI
from gateways import open_site
from nodes import until
from prometheus_client.parser import text_string_to_metric_families

import qofab
from qofab.errors import ConfigError, TransportError, UsageError
from qofab.gateway import GatewayLimits, make_app, serve_gateway

RAW = {"content-type": "application/octet-stream"}


def id_of(payload):
    return hashlib.sha256(payload).hexdigest()


def body_of(*payloads):
    return {"payloads": [base64.b64encode(payload).decode() for payload in payloads]}


async def test_a_payload_sent_as_json_or_as_bytes_gets_a_receipt_that_verifies():
    async with open_site() as site:
        answer = await site.http.post("/v1/submit", json=body_of(b"a", b"\xff"))
        assert answer.json() == {"ids": [id_of(b"a"), id_of(b"\xff")], "refused": []}
        assert (await site.http.post("/v1/submit", content=b"{}", headers=RAW)).status_code == 200
        places = []
        for payload in b"a", b"\xff", b"{}":
            answer = (await site.http.get(f"/v1/receipts/{id_of(payload)}")).json()
            receipt = qofab.Receipt.from_bytes(base64.b64decode(answer["receipt"]))
            assert qofab.verify_receipt(site.cluster, payload, receipt)
            assert (answer["height"], answer["index"]) == (receipt.height, receipt.index)
            places.append((receipt.height, receipt.index))
        assert places == sorted(places)
        assert (await site.http.get(f"/v1/receipts/{id_of(b'a')}?wait=0")).status_code == 200


async def test_an_opened_payload_is_found_at_once_by_its_hash_and_by_its_signer():
    async with open_site(1) as site:
        await site.nodes[0].submit(envelope := qofab.seal(site.cluster, b"a"))
        await site.nodes[0].receipt(envelope)
        for id in id_of(b"a"), qofab.read_label(site.cluster, envelope)[0].hex():
            answer = (await site.http.get(f"/v1/receipts/{id}?wait=0")).json()
            assert qofab.verify_receipt(site.cluster, b"a", base64.b64decode(answer["receipt"]))


async def test_refusals_come_by_position_and_the_rest_is_taken():
    policy = {"validate": lambda each: each != b"bad", "admit": lambda each: each != b"spam"}
    limits = {"limits": qofab.Limits(max_payload=10)}
    async with open_site(1, cluster=limits, each=lambda node: policy) as site:
        answer = await site.http.post("/v1/submit", json=body_of(b"spam", b"ok", bytes(11), b"bad"))
        assert answer.status_code == 422
        assert answer.json()["refused"] == [
            {"index": 0, "reason": "not admitted"},
            {"index": 2, "reason": "too large"},
            {"index": 3, "reason": "invalid"},
        ]
        assert (await anext(site.nodes[0].blocks())).payloads == (b"ok",)


async def test_blocks_come_from_any_height_and_a_call_waits_for_the_next(caplog):
    async with open_site(1) as site:
        for payload in b"one", b"two", b"three":
            await site.nodes[0].submit(payload)
            await site.nodes[0].receipt(payload)
        blocks = (await site.http.get("/v1/blocks?start=2&wait=0")).json()["blocks"]
        assert [block["payloads"] for block in blocks] == [["dHdv"], ["dGhyZWU="]]
        assert len((await site.http.get("/v1/blocks?count=2")).json()["blocks"]) == 2
        assert (await site.http.get("/v1/blocks?start=4&wait=0.01")).json() == {"blocks": []}
        assert (await site.http.get("/v1/blocks?start=99&wait=0.01")).json() == {"blocks": []}
        assert "wrong store" not in caplog.text

        async def later():
            await trio.sleep(0.05)
            await site.nodes[0].submit(b"four")

        site.nursery.start_soon(later)
        assert (await site.http.get("/v1/blocks?start=4")).json()["blocks"][0]["height"] == 4


async def test_nothing_reveals_a_payload_that_waits_or_its_size():
    async with open_site(monitor=True) as site:
        await site.nodes[0].wait_level()
        site.cut_off()
        await site.nodes[0].submit(b"secret".ljust(54321))
        waiting, unknown = [
            await site.http.get(f"/v1/receipts/{id_of(payload)}?wait=0")
            for payload in (b"secret".ljust(54321), b"never sent")
        ]
        assert (waiting.status_code, waiting.json()) == (404, unknown.json())
        for path in "/v1/blocks?wait=0", "/v1/status", "/v1/cluster", "/metrics", "/health":
            text = (await site.http.get(path)).text
            assert not any(each in text for each in ("secret", "c2VjcmV0", "54321"))
            assert not re.search(r"pending_bytes|bytes_(sent|re)|gateway_waiting_bytes", text)
        assert (await site.monitor.get("/v1/status")).json()["pending_bytes"] == 54321
        assert (await site.monitor.post("/v1/submit")).status_code == 404


async def test_a_node_without_a_quorum_is_live_and_not_ready_and_says_why():
    async with open_site(running=1) as alone, open_site(1) as whole:
        answer = await alone.http.get("/health")
        assert (answer.status_code, answer.json()["status"]) == (503, "not ready")
        assert any("lacks a quorum" in cause for cause in answer.json()["causes"])
        assert (await alone.http.get("/health/live")).status_code == 200
        gauges = (await alone.http.get("/metrics")).text.splitlines()
        expected = "qofab_links 0.0", "qofab_quorum 0.0", 'qofab_standing{standing="member"} 1.0'
        assert set(expected) <= set(gauges)
        assert (await whole.http.get("/health")).json()["status"] == "ok"


async def test_one_request_submits_and_waits_for_the_receipts():
    async with open_site(each=lambda node: {"admit": lambda each: each != b"spam"}) as site:
        answer = await site.http.post("/v1/submit?wait=30", json=body_of(b"a", b"spam", b"b"))
        first, refused, last = answer.json()["receipts"]
        assert (answer.status_code, refused) == (422, None)
        for payload, fields in (b"a", first), (b"b", last):
            assert qofab.verify_receipt(site.cluster, payload, base64.b64decode(fields["receipt"]))
        many = await site.http.post("/v1/submit?wait=1", json=body_of(*[b"c"] * 17))
        assert many.status_code == 413
        site.cut_off()
        late = await site.http.post("/v1/submit?wait=0.05", json=body_of(b"d"))
        assert (late.status_code, late.json()["receipts"]) == (200, [None])


async def test_the_status_names_a_paused_list_and_not_its_payload():
    def reject(payload):
        raise ValueError(payload)

    async with open_site(each=lambda node: {} if node == 1 else {"validate": reject}) as site:
        await site.nodes[1].submit(b"secret")
        await until(lambda: site.nodes[0].statistics().paused)
        status = await site.http.get("/v1/status")
        assert status.json()["paused"] == [1]
        assert "secret" not in status.text and id_of(b"secret") not in status.text


async def test_each_bad_request_is_refused_with_its_cause():
    posts = {
        b"": "not JSON",
        b"\xff\xfe\xfd": "not JSON",
        b"[" * 100_000: "not JSON",
        b"9" * 5000: "not JSON",
        b"[]": "payloads",
        b'{"payloads": "YQ=="}': "payloads",
        b'{"payloads": [], "seal": true}': "payloads",
        b'{"payloads": ["YQ==", "YQ"]}': "payload 1",
        b'{"payloads": [7]}': "payload 0",
        '{"payloads": ["\u00e9"]}'.encode(): "payload 0",
        json.dumps(body_of(*[b""] * 4097)).encode(): "4096 payloads",
        bytes(2 * 2**20): "a body may have",
    }
    gets = {
        "/v1/receipts/abc": "64 hexadecimal",
        f"/v1/receipts/{'0' * 64}?wait=nan": "wait must be",
        "/v1/blocks?wait=61": "wait must be",
        "/v1/blocks?start=0": "start must be",
        "/v1/blocks?start=1.5": "start must be",
        f"/v1/blocks?start={'9' * 5000}": "start must be",
        "/v1/blocks?count=-1": "count must be",
        "/v1/submit": "POST",
        "/v1/status/": "no such path",
        "/v1/approve": "no such path",
    }
    async with open_site(1) as site:
        answers = [await site.http.post("/v1/submit", content=body) for body in posts]
        answers += [await site.http.get(path) for path in gets]
        for answer, cause in zip(answers, [*posts.values(), *gets.values()], strict=True):
            assert 400 <= answer.status_code < 500
            assert cause in answer.json()["message"]
        assert site.nodes[0].statistics().height == site.nodes[0].statistics().pending == 0


async def test_the_description_is_valid_and_names_the_fields_that_each_call_returns():
    async with open_site(1, each=lambda node: {"app": Counter()}) as site:
        description = (await site.http.get("/openapi.json")).json()
        OpenAPI.model_validate(description)
        submit = description["paths"]["/v1/submit"]["post"]
        body = submit["requestBody"]["content"]["application/json"]["schema"]
        refusal = submit["responses"]["default"]["content"]["application/json"]["schema"]
        assert body["additionalProperties"] is False and "floor" in refusal["properties"]
        for path, calls in description["paths"].items():
            [(method, call)] = calls.items()
            body = body_of(b"a") if method == "post" else None
            answer = await site.http.request(
                method, path.format(id=id_of(b"a")), json=body, params={"challenge": "0" * 64}
            )
            [(media_type, content)] = call["responses"]["200"]["content"].items()
            assert answer.status_code == 200
            assert answer.headers["content-type"].startswith(media_type)
            if "required" in content["schema"]:
                assert set(content["schema"]["required"]) <= set(answer.json())


async def test_metrics_count_the_node_and_the_gateway():
    async with open_site(monitor=True) as site:
        await site.http.post("/v1/submit", json=body_of(b"a", b"b"))
        await site.nodes[0].receipt(b"b")
        await site.http.get("/nowhere")
        families = text_string_to_metric_families((await site.monitor.get("/metrics")).text)
        values = {(s.name, *s.labels.values()): s.value for each in families for s in each.samples}
        assert values["qofab_height",] == site.nodes[0].statistics().height > 0
        assert values["qofab_peer_bytes_sent_total", "3"] > 0
        assert values["qofab_gateway_payloads_total", "taken"] == 2
        assert values["qofab_gateway_refusals_total", "not found"] == 1
        assert values["qofab_gateway_connections",] == 1


async def test_a_web_page_of_any_origin_may_call():
    async with open_site(1) as site:
        asking = {"origin": "https://wallet.example", "access-control-request-method": "POST"}
        answer = await site.http.options("/v1/submit", headers=asking)
        assert answer.headers["access-control-allow-origin"] == "*"


async def test_a_hosts_mistakes_are_named():
    async with open_site(1) as site:
        with pytest.raises(TransportError, match="cannot listen on 127"):
            await serve_gateway(site.nodes[0], site.urls[0].removeprefix("http://"))
        with pytest.raises(ConfigError, match="host:port"):
            await serve_gateway(site.nodes[0], "8400")
        with pytest.raises(UsageError, match="SSLContext"):
            await serve_gateway(site.nodes[0], "127.0.0.1:0", tls="cert.pem")
        with pytest.raises(UsageError, match="open_node"):
            make_app(site.cluster)
        with pytest.raises(ConfigError, match="a proxy is an IP address"):
            make_app(site.nodes[0], proxies=["proxy.example"])
        with pytest.raises(ConfigError, match="connections"):
            GatewayLimits(connections=0)
