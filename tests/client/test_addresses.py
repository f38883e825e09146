"""How a gateway is reached: TLS, passwords, proxies, and connections that go quiet."""

import base64
import logging
import os
import ssl
import traceback
from contextlib import suppress
from functools import partial
from types import SimpleNamespace

import anyio
import pytest
import trio
from gateways import make_certificate, open_chain, open_site, port_of
from nodes import until
from websockets.server import ServerProtocol

import qofab
from qofab.client import open_client
from qofab.errors import ConfigError, QofabError
from qofab.transports import free_addresses

PASSWORD = "hunter2"


async def start_relay(nursery, port, *, connect=False):
    """Passes bytes on to a loopback port, and keeps what clients send. It can act as a proxy."""

    async def pump(source, sink, kept):
        async for data in source:
            kept += data
            while relay.frozen:
                await trio.sleep(0.01)
            await sink.send_all(data)

    async def handle(client):
        relay.connections += 1
        if connect:
            relay.seen += await client.receive_some()
            await client.send_all(b"HTTP/1.1 200 OK\r\n\r\n")
        with suppress(ExceptionGroup):  # Either end may hang up.
            server = await trio.open_tcp_stream("127.0.0.1", port)
            async with server, trio.open_nursery() as pumps:
                pumps.start_soon(pump, server, client, bytearray())
                pumps.start_soon(pump, client, server, relay.seen)

    [listener] = await nursery.start(partial(trio.serve_tcp, handle, 0, host="127.0.0.1"))
    address = f"127.0.0.1:{listener.socket.getsockname()[1]}"
    relay = SimpleNamespace(address=address, seen=bytearray(), connections=0, frozen=False)
    return relay


async def test_tls_applies_to_a_bare_address_and_is_never_dropped_in_silence(tmp_path):
    certificate, key = make_certificate(tmp_path)
    serving = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    serving.load_cert_chain(certificate, key)
    trust = ssl.create_default_context(cafile=certificate)
    async with open_site(1, tls=serving) as site:
        relay = await start_relay(site.nursery, port_of(site.urls[0]))
        async with open_client(site.cluster, [relay.address], tls=trust) as client:
            assert (await client.submit(b"pay", seal=False)).height == 1
        assert relay.seen[0] == 22  # The first byte of a TLS handshake.
        assert b"/v1/stream" not in relay.seen
    async with open_site(1) as site:
        [url] = site.urls
        async with open_client(site.cluster, [url.removeprefix("http://")], tls=trust) as client:
            with trio.move_on_after(0.3):
                await client.submit(b"pay", seal=False)
        assert site.nodes[0].statistics().height == 0
        for clear in url, url.replace("http", "ws"):
            with pytest.raises(ConfigError, match="write it with https://"):
                async with open_client(site.cluster, [clear], tls=trust):
                    pass


async def test_a_password_reaches_its_gateway_and_no_diagnostic(caplog):
    caplog.set_level(logging.DEBUG)
    header = base64.b64encode(f"alice:{PASSWORD}".encode())
    async with open_site(1) as site:
        relay, [dead] = await start_relay(site.nursery, port_of(site.urls[0])), free_addresses(1)
        live = f"http://alice:{PASSWORD}@{relay.address}"
        async with open_client(site.cluster, [live, f"http://alice:{PASSWORD}@{dead}"]) as client:
            await client.submit(b"pay")
            assert list(client.problems()) == [f"http://{dead}"]
            said = [str(client.problems())]
        assert header in relay.seen

        mistakes = [
            live,
            [live, live.replace("alice", "bob")],
            [live.encode()],
            [live.removeprefix("http://")],
            [live.replace("http", "ftp")],
            [f"{live}/?key={PASSWORD}"],
            [f"{dead}?key={PASSWORD}"],
            [f"http://{PASSWORD}@{dead}"],
            *([f"http://alice:{PASSWORD}{mark}{PASSWORD}@{dead}"] for mark in "/?#["),
        ]
        other = qofab.generate_cluster(1)[0]
        for cluster, gateways in [(other, [live]), *((site.cluster, each) for each in mistakes)]:
            with pytest.raises(QofabError) as caught:
                async with open_client(cluster, gateways) as client:
                    await client.submit(b"pay")
            said += traceback.format_exception(caught.value)
    assert dead in caplog.text
    said += [each.getMessage() for each in caplog.records if each.name != "websockets.server"]
    assert [text for text in said if PASSWORD in text or header.decode() in text] == []


@pytest.mark.parametrize("loop", ["trio", "asyncio"])
async def test_the_environments_proxy_is_used_unless_the_gateway_is_exempt(loop, monkeypatch):
    async def submit(payload):
        async with open_client(site.cluster, site.urls) as client:
            await client.submit(payload)

    def wallet(payload):
        return trio.to_thread.run_sync(partial(anyio.run, submit, payload, backend=loop))

    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    async with open_site(1) as site:
        proxy = await start_relay(site.nursery, port := port_of(site.urls[0]), connect=True)
        monkeypatch.setenv("HTTPS_PROXY", f"http://{proxy.address}")
        await wallet(b"through")
        assert proxy.seen.startswith(b"CONNECT 127.0.0.1:%d " % port)
        monkeypatch.setenv("HTTPS_PROXY", f"gopher://alice:{PASSWORD}@{proxy.address}")
        with pytest.raises(ConfigError, match="proxy") as caught:
            await wallet(b"never")
        assert PASSWORD not in str(caught.value)
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        await wallet(b"direct")
        assert proxy.connections == 1


async def test_a_gateway_that_pings_and_never_reads_cannot_fill_an_asyncio_clients_memory(nursery):
    async def flood(connection):
        protocol = ServerProtocol()
        protocol.receive_data(await connection.receive_some())
        protocol.send_response(protocol.accept(*protocol.events_received()))
        with suppress(trio.BrokenResourceError):
            await connection.send_all(*protocol.data_to_send())
            for _ in range(400):
                await connection.send_all((b"\x89\x7d" + bytes(125)) * 1000)
            await trio.sleep_forever()

    async def connect():
        async with open_client(qofab.generate_cluster(1)[0], [address]) as client:
            with anyio.fail_after(20):
                while client.problems().get(address) in (None, "no answer yet"):
                    await anyio.sleep(0.01)

    [listener] = await nursery.start(partial(trio.serve_tcp, flood, 0, host="127.0.0.1"))
    address = f"127.0.0.1:{listener.socket.getsockname()[1]}"
    await trio.to_thread.run_sync(anyio.run, connect)


async def test_a_stream_outlasts_a_gateway_that_reads_nothing_while_a_batch_waits(
    monkeypatch, caplog
):
    monkeypatch.setattr("qofab.client._connection._PING_SECONDS", 0.2)
    async with open_site(1) as site:
        relay = await start_relay(site.nursery, port_of(site.urls[0]))

        async def thaw():
            await trio.sleep(1.2)
            relay.frozen = False

        async with open_client(site.cluster, [relay.address]) as client:
            relay.frozen = True
            site.nursery.start_soon(thaw)
            assert (await client.submit(b"pay", seal=False)).height == 1
            assert (relay.connections, caplog.text) == (1, "")

            relay.frozen = True
            await until(lambda: client.problems() == {relay.address: "it answers no ping"})
        assert "Traceback" not in caplog.text


@pytest.mark.long
async def test_a_client_stays_with_nodes_that_are_full_for_longer_than_a_ping_may_take(caplog):
    async def heal():
        await trio.sleep(45)
        chain.lose = lambda frame: False

    payloads = [b"%d" % number for number in range(20_000)]
    async with open_chain() as chain, open_client(chain.clusters[0], chain.urls) as client:
        await client.submit(b"all are up")
        chain.lose = lambda frame: True
        chain.nursery.start_soon(heal)
        assert len(await client.submit_many(payloads, seal=False)) == len(payloads)
    assert [each for each in caplog.records if each.name.startswith(("qofab.client", "web"))] == []
