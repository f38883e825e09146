"""The gateway inside a FastAPI host, and the client, both under asyncio."""

import asyncio
import socket
from contextlib import asynccontextmanager

import httpx
import pytest
import uvicorn
from fastapi import FastAPI

import qofab
from qofab.aio import open_client, open_gateway, open_node
from qofab.errors import RefusedError
from qofab.gateway import make_app
from qofab.transports.memory import MemoryNetwork


@asynccontextmanager
async def fastapi_host(cluster, key):
    @asynccontextmanager
    async def lifespan(app):
        transport = MemoryNetwork(cluster).transport(key)
        async with open_node(cluster, key, transport, validate=bytes.isdigit) as node:
            app.mount("/chain", make_app(node))
            yield

    app = FastAPI(lifespan=lifespan)
    app.get("/balance")(lambda: 7)
    server = uvicorn.Server(uvicorn.Config(app, log_config=None))
    with socket.create_server(("127.0.0.1", 0)) as listener:
        serving = asyncio.create_task(server.serve([listener]))
        while not server.started:
            await asyncio.sleep(0.01)
        yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        server.should_exit = True
        await serving


def test_a_mounted_gateway_serves_an_asyncio_client_beside_the_hosts_own_routes(caplog):
    async def main():
        cluster, [key] = qofab.generate_cluster(1)
        payloads = [b"%d" % number for number in range(100)]
        async with asyncio.timeout(60), fastapi_host(cluster, key) as url:
            async with open_client(cluster, [url + "/chain"]) as client:
                blocks = client.blocks()
                with pytest.raises(TimeoutError):
                    await asyncio.wait_for(anext(blocks), 0.05)
                receipts = await asyncio.gather(*(client.submit(p, seal=False) for p in payloads))
                assert (await anext(blocks)).payloads[0] == b"0"
                with pytest.raises(RefusedError):
                    await client.submit(b"not digits", seal=False)
            places = [(receipt.height, receipt.index) for receipt in receipts]
            assert places == sorted(places)
            assert qofab.verify_receipt(cluster, b"99", receipts[99])
            async with httpx.AsyncClient(base_url=url, trust_env=False) as http:
                assert (await http.get("/balance")).json() == 7
                answer = await http.post("/chain/v1/submit", json={"payloads": ["MTAw"]})
                answer = await http.get(f"/chain/v1/receipts/{answer.json()['ids'][0]}")
                assert answer.json()["height"] > receipts[99].height
                assert (await http.get("/chain/v1/blocks?start=99&wait=1.05")).status_code == 200
                answer = await http.post("/chain/v1/submit?wait=30", json={"payloads": ["MTAx"]})
                assert answer.json()["receipts"][0]["height"] > receipts[99].height
                assert (
                    await http.post("/chain/v1/submit", content=bytes(2**21))
                ).status_code == 413
                assert (await http.get("/chain/openapi.json")).json()["servers"] == [
                    {"url": "/chain"}
                ]
        assert asyncio.all_tasks() == {asyncio.current_task()}

    asyncio.run(main())
    assert [record.getMessage() for record in caplog.records if record.levelname == "ERROR"] == []


def test_a_task_that_is_cancelled_while_its_client_closes_ends_cancelled():
    """The cancellation comes at each step of the closing in turn."""

    async def use(cluster, url, leaving):
        async with open_client(cluster, [url]):
            leaving.set_result(None)
            await asyncio.sleep(0)

    async def main():
        cluster, [key] = qofab.generate_cluster(1)
        async with (
            open_node(cluster, key, MemoryNetwork(cluster).transport(key)) as node,
            open_gateway(node, "127.0.0.1:0") as url,
        ):
            for steps in range(10):
                task = asyncio.create_task(use(cluster, url, leaving := asyncio.Future()))
                await leaving
                for _ in range(steps):
                    await asyncio.sleep(0)
                in_time = task.cancel()
                await asyncio.wait([task])
                assert task.cancelled() == in_time

    asyncio.run(main())


@pytest.mark.skipif(not hasattr(asyncio, "eager_task_factory"), reason="needs Python 3.12")
def test_the_client_runs_with_eager_tasks():
    async def main():
        asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        cluster, [key] = qofab.generate_cluster(1)
        payloads = [b"%d" % number for number in range(40)]
        async with (
            asyncio.timeout(60),
            open_node(cluster, key, MemoryNetwork(cluster).transport(key)) as node,
            open_gateway(node, "127.0.0.1:0") as url,
            open_client(cluster, [url]) as client,
        ):
            receipts = await asyncio.gather(*map(client.submit, payloads))
            assert (await anext(client.blocks())).payloads[0] == b"0"
        assert all(map(qofab.verify_receipt, [cluster] * 40, payloads, receipts))

    asyncio.run(main())
