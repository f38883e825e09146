"""Clusters with gateways on loopback sockets, and gateways that misbehave."""

import datetime
import ipaddress
import struct
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from types import SimpleNamespace

import httpx
import trio
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from nodes import until
from websockets.exceptions import ConnectionClosed
from websockets.trio.client import connect
from websockets.trio.server import serve

import qofab
from qofab.gateway import GatewayLimits, serve_gateway
from qofab.storage import MemoryStore
from qofab.transports import free_addresses
from qofab.transports.memory import MemoryNetwork

PATIENCE = 60
SUBMIT, RECEIPT, BLOCKS, BLOCK_RECEIPTS, CANCEL, CHANGES, PRUNED, ATTEST = range(1, 9)


@asynccontextmanager
async def open_site(n=4, *, running=None, cluster=(), limits=(), each=lambda node: {}, **serving):
    """`each` gives the keywords of `open_node` for a node's number.

    `serving` goes to `serve_gateway`. With `monitor=True`, `site.monitor` asks node 0's.
    """
    cluster, keys = qofab.generate_cluster(n, **dict(cluster))
    network = MemoryNetwork(cluster)
    site = SimpleNamespace(cluster=cluster, nodes=[], urls=[], scopes=[])
    monitors = []
    transports = [network.transport(key) for key in keys[:running]]

    def cut_off():
        transports[0].send = lambda to, frame: None

    site.cut_off = cut_off

    async def gateway(node, address, task_status):
        with trio.CancelScope() as scope:
            site.scopes.append(scope)
            options = {"limits": GatewayLimits(**dict(limits))} | serving
            if serving.get("monitor"):
                [options["monitor"]] = free_addresses(1)
                monitors.append(f"http://{options['monitor']}")
            await serve_gateway(node, address, **options, task_status=task_status)

    with trio.fail_after(PATIENCE):
        async with AsyncExitStack() as stack:
            for number, key in enumerate(keys[:running]):
                opening = qofab.open_node(cluster, key, transports[number], **each(number))
                site.nodes.append(await stack.enter_async_context(opening))
            site.nursery = await stack.enter_async_context(trio.open_nursery())
            site.start_gateway = partial(site.nursery.start, gateway)
            site.urls = [await site.start_gateway(node, "127.0.0.1:0") for node in site.nodes]
            site.http = await stack.enter_async_context(http(site.urls[0]))
            if monitors:
                site.monitor = await stack.enter_async_context(http(monitors[0]))
            yield site
            site.nursery.cancel_scope.cancel()


class Chain:
    """Nodes with gateways, by their keys, and each cluster that has been in force."""

    def __init__(self, nursery, transport, app=None):
        first, self.keys = qofab.generate_cluster(4, addresses=free_addresses(4))
        network = MemoryNetwork(first)
        self.clusters, self.nursery, self._app = [first], nursery, app
        self.lose = lambda frame: False
        self.deaf = set()

        def in_memory(cluster, key):
            made = network.transport(key, cluster)
            send = made.send
            made.send = lambda to, frame: to in self.deaf or self.lose(frame) or send(to, frame)
            return made

        self.transport = transport or in_memory
        self.nodes, self.gateways, self.stores, self._scopes = {}, {}, {}, {}

    @property
    def urls(self):
        return list(self.gateways.values())

    async def start(self, key, cluster):
        async def run(task_status):
            store = self.stores.setdefault(key, MemoryStore())
            with trio.CancelScope() as self._scopes[key]:
                async with qofab.open_node(
                    cluster, key, self.transport(cluster, key), store, app=self._app and self._app()
                ) as node:
                    self.nodes[key] = node
                    await serve_gateway(node, "127.0.0.1:0", task_status=task_status)
            del self.nodes[key]

        self.gateways[key] = await self.nursery.start(run)

    async def stop(self, key):
        self._scopes[key].cancel()
        del self.gateways[key]
        await until(lambda: key not in self.nodes)

    async def change(self, replace=(), **parameters):
        """Put new keys in these places, and stop the old ones once they may be."""
        members, leavers = list(self.clusters[-1].members), [self.keys[at] for at in replace]
        for at in replace:
            self.keys[at] = qofab.generate_key()
            members[at] = qofab.make_member(self.keys[at], *free_addresses(1))
        successor, voters = (
            self.clusters[-1].successor(members=members, **parameters),
            [*self.nodes],
        )
        for at in replace:
            await self.start(self.keys[at], successor)
        for key in voters:
            await self.nodes[key].approve(successor)
        for key in leavers:
            await self.nodes[key].wait_retired()
            await self.stop(key)
        await until(lambda: all(map(self._runs(successor), self.nodes.values())))
        self.clusters.append(successor)

    @staticmethod
    def _runs(cluster):
        return lambda node: node.cluster == cluster and node.statistics().standing == "member"


@asynccontextmanager
async def open_chain(transport=None, app=None):
    with trio.fail_after(PATIENCE):
        async with trio.open_nursery() as nursery:
            chain = Chain(nursery, transport, app)
            for key in chain.keys:
                await chain.start(key, chain.clusters[0])
            yield chain
            nursery.cancel_scope.cancel()


def http(url, **options):
    transport = httpx.AsyncHTTPTransport(**{"verify": False} | options)
    return httpx.AsyncClient(base_url=url, transport=transport, timeout=PATIENCE, trust_env=False)


def stream(url, **options):
    options = {"proxy": None, "max_size": None, "close_timeout": 0.1} | options
    return connect(url.replace("http", "ws", 1) + "/v1/stream", **options)


def make_certificate(folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=gateway"), datetime.timedelta(1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / "cert.pem").write_bytes(certificate.public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )
    return folder / "cert.pem", folder / "key.pem"


def port_of(url):
    return int(url.rpartition(":")[2])


def message(kind, number, body=b""):
    return struct.pack(">BI", kind, number) + body


def submission(number, payloads):
    lengths = struct.pack(f">{len(payloads) + 1}I", len(payloads), *map(len, payloads))
    return message(SUBMIT, number, lengths + b"".join(payloads))


async def start_liar(nursery, url, lie, delay=0):
    """A gateway that relays to a real one, and sends `lie(request, answer)` for each answer.

    It never passes payloads on. `lie` returns None to stay silent. The result has the liar's URL
    and counts its lies.
    """
    liar = SimpleNamespace(lies=0, heard=[])

    async def handle(client):
        requests = {}

        async def answer():
            async for reply in real:
                if reply[0] == CHANGES and len(reply) == 5:  # It admits that there are no more.
                    await client.send(reply)
                    continue
                liar.lies += 1
                await trio.sleep(delay)
                if (told := lie(requests[reply[:5]], reply)) is not None:
                    await client.send(told)

        try:
            async with stream(url) as real, trio.open_nursery() as tasks:
                tasks.start_soon(answer)
                with suppress(ConnectionClosed):
                    async for request in client:
                        requests[request[:5]] = request
                        liar.heard.append(request)
                        await real.send(request[:5] + bytes(4) if request[0] == SUBMIT else request)
                tasks.cancel_scope.cancel()
        except* (ConnectionClosed, OSError):
            pass

    server = await nursery.start(partial(serve, handle, 0, host="127.0.0.1", max_size=None))
    liar.url = f"http://127.0.0.1:{server.listeners[0].socket.getsockname()[1]}"
    return liar


def _refuse_all(request, answer):
    if request[0] != SUBMIT:
        return None
    count = int.from_bytes(request[5:9])
    return answer[:5] + b"".join(struct.pack(">IB", at, 2) for at in range(count))


def _flip(at):
    def lie(request, answer):
        if request[0] == SUBMIT:
            return answer
        changed = bytearray(answer)
        changed[at] ^= 1
        return bytes(changed)

    return lie


LIES = {
    "refuses all": _refuse_all,
    "is silent": lambda request, answer: None,
    "alters the header": _flip(45),
    "alters the content": _flip(-4),
    "cuts answers short": lambda request, answer: answer[: len(answer) // 2 + 3],
    "sends text": lambda request, answer: "ok",
}
