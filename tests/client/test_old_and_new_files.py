"""A client's file may be older than the cluster, or newer than the blocks that it asks for."""

from contextlib import asynccontextmanager, suppress
from functools import partial
from hashlib import sha256

import pytest
import trio
from gateways import CHANGES, SUBMIT, open_chain, start_liar
from nodes import until
from websockets.exceptions import ConnectionClosed
from websockets.trio.server import serve

import qofab
from qofab.client import open_client
from qofab.transports import free_addresses

PRUNED = 7


class OtherChainError(Exception):
    """Makes a hider close the stream as a gateway of another chain would."""


async def start_hider(nursery, reply):
    """A gateway that denies every change, and answers other requests with `reply`."""

    async def handle(client):
        with suppress(ConnectionClosed, OtherChainError):
            async for request in client:
                if told := request[:5] if request[0] == CHANGES else reply(request):
                    await client.send(told)
        await client.aclose(4000)

    server = await nursery.start(partial(serve, handle, 0, host="127.0.0.1"))
    return f"127.0.0.1:{server.listeners[0].socket.getsockname()[1]}"


def refuse(request):
    return request[:5] + b"\0\0\0\0\2" if request[0] == SUBMIT else None


async def slowed(chain, urls):
    relay = partial(start_liar, chain.nursery, lie=lambda request, answer: answer, delay=0.7)
    return [(await relay(url)).url for url in urls]


@asynccontextmanager
async def grown_to_ten_with_three_liars(reply):
    async with open_chain() as chain:
        first, keys = chain.clusters[0], [qofab.generate_key() for _ in range(6)]
        added = map(qofab.make_member, keys, free_addresses(6))
        successor = first.successor(members=[*first.members, *added])
        for key in keys[:3]:
            await chain.start(key, successor)
        for key in chain.keys:
            await chain.nodes[key].approve(successor)
        await until(lambda: all(map(chain._runs(successor), chain.nodes.values())))
        await chain.nodes[keys[0]].submit(b"pay")  # The slowed gateways pass no payload on.
        liars = [await start_hider(chain.nursery, reply) for _ in range(3)]
        async with open_client(first, liars + await slowed(chain, chain.urls)) as client:
            yield client, successor


@pytest.fixture(autouse=True)
def _open_at_once(monkeypatch):
    monkeypatch.setattr("qofab.client._client._CONNECTING_SECONDS", 0)


async def test_the_liars_that_a_grown_cluster_tolerates_cannot_hide_it():
    async with grown_to_ten_with_three_liars(lambda request: None) as (client, successor):
        assert await client.newest_cluster() == successor


async def test_the_liars_that_a_grown_cluster_tolerates_cannot_call_a_block_pruned(monkeypatch):
    def pruned(request):
        return bytes([PRUNED]) + request[1:5] + (100).to_bytes(8)

    monkeypatch.setattr("qofab.client._gateways._PRUNED_PATIENCE", 0.1)
    async with grown_to_ten_with_three_liars(pruned) as (client, _):
        assert (await anext(client.blocks())).ends_epoch


async def test_the_liars_that_a_grown_cluster_tolerates_cannot_call_it_another_chain():
    def close(request):
        raise OtherChainError

    async with grown_to_ten_with_three_liars(close) as (client, _):
        assert (await client.submit(b"pay", seal=False)).epoch == 1


async def test_the_liars_that_a_grown_cluster_tolerates_cannot_refuse_for_it():
    async with grown_to_ten_with_three_liars(refuse) as (client, _):
        assert (await client.submit(b"pay", seal=False)).epoch == 1


async def test_a_hider_and_a_laggard_cannot_refuse_what_the_new_cluster_has_delivered():
    """Told to seal it again, its sender would pay twice."""
    async with open_chain() as chain:
        first, nodes = chain.clusters[0], list(chain.nodes.values())
        await nodes[3].submit(b"all are up")
        await nodes[3].receipt(b"all are up")
        chain.deaf.add(3)
        successor = first.successor(members=first.members[::-1])
        for node in nodes[:3]:
            await node.approve(successor)
        await until(lambda: all(node.cluster == successor for node in nodes[:3]))
        await nodes[1].submit(envelope := qofab.seal(successor, b"pay"))
        height = (await nodes[1].receipt(envelope)).height
        urls = [await start_hider(chain.nursery, refuse), chain.urls[3]]
        async with open_client(first, urls + await slowed(chain, chain.urls[1:3])) as client:
            assert (await client.submit(envelope)).height == height


async def test_a_new_file_follows_the_blocks_from_before_a_smaller_limit():
    async with open_chain() as chain:
        await chain.change(limits=qofab.Limits(max_payload=2**22))
        node, large = chain.nodes[chain.keys[0]], bytes(2**22)
        await node.submit(large)
        height = (await node.receipt(large)).height
        await chain.change(limits=qofab.Limits())
        async with open_client(chain.clusters[-1], chain.urls) as client:
            with trio.fail_after(10):
                assert (await anext(client.blocks(height))).payloads == (large,)


async def test_a_payload_that_every_node_dropped_and_took_again_gets_its_receipt(monkeypatch):
    def opening(*arguments, **options):
        outages = [OSError("the database is away")]

        def validate(payload):
            if outages:
                raise outages.pop()
            return True

        return open_node(*arguments, **options, validate={0: None, 1: validate})

    open_node, id = qofab.open_node, sha256(b"pay").digest()
    monkeypatch.setattr(qofab, "open_node", opening)
    async with open_chain() as chain:
        chain.lose = lambda frame: id in frame
        for node in chain.nodes.values():
            await node.submit(b"pay")
        await chain.change(validate_version=1)
        chain.lose = lambda frame: False
        async with open_client(chain.clusters[0], chain.urls) as client:
            with trio.fail_after(10):
                assert (await client.submit(b"pay", seal=False)).epoch == 1


async def test_a_successor_that_lost_to_a_rival_is_not_taken_for_the_newest_cluster():
    async with open_chain() as chain:
        loser = chain.clusters[0].successor(kappa=1)
        for _ in range(2):
            await chain.change()
            async with open_client(loser, chain.urls) as client:
                with pytest.raises(qofab.errors.ConfigError, match="never took effect"):
                    await client.newest_cluster()
            async with open_client(chain.clusters[1], chain.urls) as client:
                assert await client.newest_cluster() == chain.clusters[-1]
