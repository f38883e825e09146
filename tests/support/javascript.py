"""The JavaScript wallet in a Node.js process, and HTTP servers for it to call."""

import base64
import json
import subprocess
import threading
import time
from contextlib import asynccontextmanager, contextmanager, suppress
from hashlib import sha256
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import attrs
import httpx
import trio
from wallet_vectors import text_of

from qofab._kernel.signing import Signer, Vote
from qofab._proofs.result import Result, SignedAnswer, results_tree

PACKAGE = Path(__file__).parents[2] / "js"


class Thrown(Exception):
    """The name and message of what JavaScript threw."""


class Wallet:
    def __init__(self, process):
        self._process = process

    async def __call__(self, body, **values):
        """Run the body of an async function, in which the package's names are global."""
        line = json.dumps([body, values], default=lambda data: {"hex": data.hex()})
        await self._process.stdin.send_all(line.encode() + b"\n")
        reply = b""
        while not reply.endswith(b"\n"):
            reply += (piece := await self._process.stdout.receive_some())
            assert piece, "Node.js has ended"
        outcome = json.loads(
            reply, object_hook=lambda v: bytes.fromhex(v["hex"]) if "hex" in v else v
        )
        if "error" in outcome:
            raise Thrown(outcome["error"])
        return outcome["value"]

    async def connect(self, cluster, urls):
        """Make the global `client` anew, as a restart would."""
        await self("client = new Client(readCluster(file), urls)", file=text_of(cluster), urls=urls)

    async def submit(self, payload, **options):
        return await self("return client.submit(p, options)", p=payload, options=options)

    async def execute(self, payload, **options):
        return await self("return client.execute(p, options)", p=payload, options=options)

    async def query(self, request, **options):
        return await self("return client.query(r, options)", r=request, options=options)


@asynccontextmanager
async def open_wallet():
    """Node.js must then end by itself, and have warned of nothing."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = await trio.lowlevel.open_process(["node", PACKAGE / "test" / "evaluate.js"], **pipes)
    try:
        yield Wallet(process)
        await process.stdin.aclose()
        with trio.fail_after(8):
            assert await process.stderr.receive_some() == b""
            assert await process.wait() == 0
    finally:
        process.kill()


@contextmanager
def serving(handler):
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@contextmanager
def liar(url, lie):
    """A gateway that answers with `lie(request)`. That may call `request.relay()` for the truth.

    The result has its URL, and all the requests that it has heard.
    """
    heard = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            target = httpx.URL(url + self.path)
            request = SimpleNamespace(call=target.path.split("/")[2], target=target, body=body)
            request.headers = self.headers
            request.relay = lambda: web.request(self.command, request.target, content=body).json()
            heard.append(request)
            with suppress(OSError, RuntimeError, httpx.HTTPError):  # Either end may have left.
                told = lie(request)
                self.send_response(200)
                self.send_header("Access-Control-Allow-Origin", "*")
                self.end_headers()
                self.wfile.write(told if isinstance(told, bytes) else json.dumps(told).encode())

        do_POST = do_GET

        def log_message(self, *arguments):
            pass

    with httpx.Client(timeout=30, trust_env=False, verify=False) as web, serving(Handler) as own:
        yield SimpleNamespace(url=own, heard=heard)


def altered(told, field, change):
    """A gateway's answer, with `change` applied to the bytes of one proof, if it has that."""
    if field not in told:
        return told
    return told | {field: base64.b64encode(bytes(change(base64.b64decode(told[field])))).decode()}


def cheat(cluster, key, data):
    """The lies of a member that signs with its own key: it says `data` to all, and refuses all."""
    sign, node = Signer(cluster, key).sign, cluster.index(key)

    def false_result(proof):
        result = Result.from_bytes(proof)
        receipt, signed = result.receipt, result.receipt.signed
        tree = results_tree((data,) * signed.header.count)
        signed = attrs.evolve(signed, outcome=attrs.evolve(signed.outcome, root=tree.root))
        vote = Vote(node, sign(signed.statement))
        signed = attrs.evolve(signed, votes=(vote, vote))
        return Result(attrs.evolve(receipt, signed=signed), tree.path(receipt.position), data)

    def lie(request):
        if request.call == "submit":
            return {"refused": [{"index": 0, "reason": "invalid"}]}
        if request.call == "receipts":
            return {"error": "not delivered"}
        if request.call != "query":
            return altered(request.relay(), "result", false_result)
        asked = request.target.params
        question = bytes.fromhex(asked["challenge"]), sha256(request.body).digest()
        answer = SignedAnswer(cluster.generation, int(asked["after"]), *question, False, data, node)
        answer = attrs.evolve(answer, signature=sign(answer.statement))
        return {"answer": base64.b64encode(bytes(answer)).decode()}

    return lie


def slowly(request):
    """The truth, late enough for any lie to come first."""
    told = request.relay()
    time.sleep(0.2)
    return told
