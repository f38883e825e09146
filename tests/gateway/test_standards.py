"""Requests of browsers, proxies and tools get the statuses and headers of RFC 9110 and RFC 6455."""

import gzip
from contextlib import AsyncExitStack

import pytest
from gateways import SUBMIT, http, message, open_site, stream, submission
from strangers import RAW, UPGRADE, all_of, dial, frame, needs_many_addresses

pytestmark = needs_many_addresses

END = b"Host: x\r\nConnection: close\r\n\r\n"
POST = b"POST /v1/submit HTTP/1.1\r\nContent-Type: application/octet-stream\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n" + END

ANSWERS = [
    (b"GET http://x/v1/cluster?a=b HTTP/1.1\r\n" + END, 200, b'"chain"'),
    (b"GET /v1/%63luster HTTP/1.1\r\n" + END, 200, b"Date: "),
    (b"GET /v1/cluster HTTP/1.0\r\n\r\n", 200, b"Connection: close"),
    (b"GET /v1/cluster HTTP/1.1\r\n\r\n", 400, b"Host"),
    (b"GET /v1/cluster HTTP/3.0\r\n" + END, 505, b"HTTP/1.1"),
    (b"GET ftp://x/v1/cluster HTTP/1.1\r\n" + END, 400, b"target"),
    (b"GET http://[x/ HTTP/1.1\r\n" + END, 400, b"malformed"),
    (b"OPTIONS * HTTP/1.1\r\n" + END, 204, b"Allow: "),
    (b"DELETE /v1/cluster HTTP/1.1\r\n" + END, 405, b"Allow: GET, HEAD, OPTIONS"),
    (b"GET /v1/stream HTTP/1.1\r\n" + END, 426, b"Upgrade: websocket"),
    (UPGRADE.replace(b"Version: 13", b"Version: 8"), 426, b"Connection: Upgrade, close"),
    (UPGRADE.replace(b"Version: 13", b"Version: 8"), 426, b"Sec-WebSocket-Version: 13"),
    (UPGRADE.replace(b"AAAA==", b"=="), 400, b"Sec-WebSocket-Key"),
    (POST + b"Content-Length: 1\r\nUpgrade: h2c\r\n" + END + b"a", 200, b'"ids":["ca97'),
    (CHUNKED + b"1\r\na\r\n0\r\n\r\n", 200, b'["ca97'),
    (CHUNKED + b"x\r\n", 400, b"chunk"),
    (CHUNKED + b"1\r\na\r\n" * 999, 400, b"small pieces"),
    (CHUNKED + b"1;%b\r\na\r\n" % (b"x" * 9999) * 3, 400, b"small pieces"),
    (CHUNKED + b"0\r\n" + b"a:\n" * 999 + b"\r\n", 400, b"100 headers"),
    (POST + b"a:\n" * 999 + END, 431, b"100 headers"),
    (CHUNKED + b"2000\r\n" + b"\n" * 0x2000 + b"\r\n0\r\n\r\n", 200, b'"refused":[]'),
    (POST + b"Transfer-Encoding: gzip\r\n" + END, 501, b"chunked"),
    (POST + b"Transfer-Encoding: chunked\r\nContent-Length: 1\r\n" + END, 400, b"not both"),
    (POST + b"Expect: wonders\r\n" + END, 417, b"100-continue"),
    (POST + b"Expect: 100-continue\r\nContent-Length: 9999999\r\n" + END, 413, b"too large"),
]


async def test_each_request_gets_its_status_and_no_answer_may_be_cached():
    async with open_site(1) as site:
        for request, status, words in ANSWERS:
            async with await dial(site.urls[0]) as connection:
                await connection.send_all(request)
                answer = await all_of(connection)
            assert answer.startswith(b"HTTP/1.1 %d " % status), (request, answer)
            assert words in answer and b"Cache-Control: no-store" in answer, (request, answer)


async def test_head_has_no_body_and_pipelined_requests_are_answered_in_order():
    async with open_site(1) as site, await dial(site.urls[0]) as connection:
        await connection.send_all(
            b"HEAD /v1/cluster HTTP/1.1\r\nHost: x\r\n\r\nGET /nowhere HTTP/1.1\r\n" + END
        )
        head, _, rest = (await all_of(connection)).partition(b"\r\n\r\n")
        assert head.startswith(b"HTTP/1.1 200") and rest.startswith(b"HTTP/1.1 404")


async def test_a_client_that_expects_100_continue_gets_it():
    async with open_site(1) as site, await dial(site.urls[0]) as connection:
        await connection.send_all(POST + b"Expect: 100-continue\r\nContent-Length: 1\r\n" + END)
        assert (await connection.receive_some()).startswith(b"HTTP/1.1 100")
        await connection.send_all(b"a")
        assert (await all_of(connection)).startswith(b"HTTP/1.1 200")


async def test_a_compressed_body_is_not_taken_for_the_payload():
    async with open_site(1) as site:
        headers = RAW | {"content-encoding": "gzip"}
        answer = await site.http.post("/v1/submit", content=gzip.compress(b"a"), headers=headers)
        assert (answer.status_code, answer.headers["accept-encoding"]) == (415, "identity")
        assert site.nodes[0].statistics().height == site.nodes[0].statistics().pending == 0


async def test_a_stream_answers_pings_takes_fragments_and_closes_cleanly():
    async with open_site(1) as site:
        async with stream(site.urls[0], close_timeout=30) as socket:
            await (await socket.ping()).wait()
            whole = submission(7, [bytes(200_000)])
            await socket.send([whole[at : at + 500] for at in range(0, len(whole), 500)])
            assert await socket.recv() == message(SUBMIT, 7)
        assert socket.close_code == 1000
        async with await dial(site.urls[0]) as connection:
            await connection.send_all(UPGRADE + frame(0x83, b""))
            assert (1002).to_bytes(2) in await all_of(connection)


@pytest.mark.parametrize("limit", ["client_request_rate", "client_connections"])
async def test_a_web_page_over_a_limit_can_read_the_refusal_and_when_to_retry(limit):
    async with open_site(1, limits={limit: 2}) as site, AsyncExitStack() as stack:
        while True:
            page = await stack.enter_async_context(http(site.urls[0]))
            await page.get("/v1/cluster")
            if (answer := await page.get("/v1/cluster")).status_code != 200:
                break
        assert (answer.status_code, answer.headers["retry-after"]) == (429, "1")
        assert answer.headers["access-control-allow-origin"] == "*"
        assert answer.headers["access-control-expose-headers"] == "Retry-After"
        preflight = await page.options("/v1/submit")
        assert preflight.status_code == 204
        assert "POST" in preflight.headers["access-control-allow-methods"]
