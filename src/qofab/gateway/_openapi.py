"""The OpenAPI description of the HTTP calls."""

from typing import Any

from qofab._base.limits import MAX_ITEMS
from qofab._base.stream import REASONS
from qofab.gateway._http import NUMBERS, STATUS

WAITING_PAYLOADS = 16
"""The most in a submission that waits for its receipts."""

_Json = dict[str, Any]

_INTEGER = {"type": "integer"}
_FLAG = {"type": "boolean"}
_TEXT = {"type": "string"}
_HASH = {"type": "string", "pattern": "^[0-9A-Fa-f]{64}$"}
_BASE64 = {"type": "string", "contentEncoding": "base64"}
_TIME = {"type": ["number", "null"], "description": "Agreed Unix seconds, with timestamps"}


def _object(**properties: _Json) -> _Json:
    return {"type": "object", "properties": properties, "required": list(properties)}


def _optional(schema: _Json, **properties: _Json) -> _Json:
    return schema | {"properties": schema["properties"] | properties}


def _list(items: _Json) -> _Json:
    return {"type": "array", "items": items}


def _answer(description: str, schema: _Json, media_type: str = "application/json") -> _Json:
    return {"description": description, "content": {media_type: {"schema": schema}}}


def _query(name: str, description: str) -> _Json:
    schema: _Json = dict(zip(("minimum", "default", "maximum"), NUMBERS[name], strict=True))
    schema["type"] = "number" if name == "wait" else "integer"
    return {"name": name, "in": "query", "description": description, "schema": schema}


def _call(name: str, summary: str, answers: _Json, **more: object) -> _Json:
    fields = _optional(_object(error={"enum": list(STATUS)}, message=_TEXT), floor=_INTEGER)
    responses = answers | {"default": _answer('A refusal. "pruned" comes with `floor`', fields)}
    return {"operationId": name, "summary": summary, "responses": responses, **more}


_GENERATION = _query("generation", "Of your cluster file. The changes up to it are left out")

_RECEIPT_FIELDS = _object(
    id=_HASH,
    height=_INTEGER,
    index={"type": ["integer", "null"]},
    time=_TIME,
    void=_FLAG,
    repeat=_FLAG,
    receipt=_BASE64,
)
_SUBMITTED = _optional(
    _object(
        ids=_list(_HASH), refused=_list(_object(index=_INTEGER, reason={"enum": list(REASONS)}))
    ),
    receipts=_list({"oneOf": [_RECEIPT_FIELDS, {"type": "null"}]}),
)
_SUBMIT = _call(
    "submit",
    "Give payloads to this node, in order. Send them to all nodes at once.",
    {
        "200": _answer("All are stored, and will be delivered", _SUBMITTED),
        "422": _answer("This node refuses some, and has stored the others", _SUBMITTED),
    },
    parameters=[
        _query("generation", "The newest that you know. A node behind it answers 503"),
        {
            "name": "wait",
            "in": "query",
            "description": f"Seconds to wait for the receipts of up to {WAITING_PAYLOADS} payloads",
            "schema": {"type": "number", "minimum": 0, "maximum": NUMBERS["wait"][2]},
        },
    ],
    requestBody={
        "required": True,
        "content": {
            "application/json": {
                "schema": _object(payloads=_list(_BASE64) | {"maxItems": MAX_ITEMS})
                | {"additionalProperties": False}
            },
            "application/octet-stream": {},
        },
    },
)

_RECEIPT = _call(
    "receipt",
    "The receipt of the payload, or envelope, with this SHA-256.",
    {"200": _answer("Only `receipt` is proof", _RECEIPT_FIELDS)},
    parameters=[
        {"name": "id", "in": "path", "required": True, "schema": _HASH},
        _query("wait", "Seconds to wait for the delivery"),
        _GENERATION,
    ],
)

_RESULT_FIELDS = _object(
    **_RECEIPT_FIELDS["properties"], data=_BASE64, state_hash=_TEXT, result=_BASE64
)
_RESULT = _call(
    "result",
    "What the application has made of the payload, or envelope, with this SHA-256.",
    {"200": _answer("Only `result` is proof", _RESULT_FIELDS)},
    parameters=_RECEIPT["parameters"],
)

_ANSWER_FIELDS = _object(height=_INTEGER, failed=_FLAG, data=_BASE64, answer=_BASE64)
_QUERY = _call(
    "query",
    "This member's signed answer from the application. Believe what f + 1 members answer.",
    {"200": _answer("Only `answer` is signed", _ANSWER_FIELDS)},
    parameters=[
        {"name": "challenge", "in": "query", "required": True, "schema": _HASH},
        _query("after", "The state must have the blocks up to this height"),
        _query("wait", "Seconds to wait for that"),
        _GENERATION,
    ],
    requestBody={"content": {"application/octet-stream": {}}},
)

_BLOCK_FIELDS = _object(
    height=_INTEGER,
    time=_TIME,
    epoch=_INTEGER,
    ends_epoch=_FLAG,
    payloads=_list(_BASE64),
    void=_list(_INTEGER),
    repeats=_list(_INTEGER),
    digest=_HASH,
    proof=_BASE64,
)
_BLOCKS = _call(
    "blocks",
    "Consecutive blocks, up to about a mebibyte of them. There are none if the wait runs out.",
    {"200": _answer("Only `proof` is proof", _object(blocks=_list(_BLOCK_FIELDS)))},
    parameters=[
        _query("start", "The height of the first"),
        _query("count", "The most to return"),
        _query("wait", "Seconds to wait for the first"),
        _GENERATION,
    ],
)

_CLUSTER_FIELDS = _object(
    chain=_HASH,
    identity=_HASH,
    generation=_INTEGER,
    fingerprint=_TEXT,
    committee=_HASH,
    f=_INTEGER,
    timestamps=_FLAG,
    max_payload=_INTEGER,
    members=_list(_object(public_key=_HASH, curve_key=_HASH)),
)
_CLUSTER = _call(
    "cluster",
    "The cluster, in this gateway's word. Never verify or seal with one gateway's answer.",
    {"200": _answer("What a wallet needs of the cluster file", _CLUSTER_FIELDS)},
)

_CHANGES = _call(
    "changes",
    "The closing certificates that lead from your cluster file to the cluster in force.",
    {"200": _answer("Oldest first", _object(changes=_list(_BASE64)))},
    parameters=[_GENERATION],
)

_STATUS_FIELDS = _object(height=_INTEGER, round=_INTEGER, pending=_INTEGER, limits=_object())
_STATUS = _call(
    "status",
    "The node's statistics and the gateway's limits.",
    {"200": _answer("Further fields are as in qofab.Statistics", _STATUS_FIELDS)},
)

_ATTESTATION = _call(
    "attestation",
    "Members' signatures on your challenge and on the generation of the cluster in force.",
    {"200": _answer("Check it before you seal", _object(attestation=_BASE64))},
    parameters=[
        {"name": "challenge", "in": "query", "required": True, "schema": _HASH},
        _query("gather", "1 for the signatures of n - f members, and 0 for this one's"),
        _query("wait", "Seconds to wait for them"),
        _GENERATION,
    ],
)

_HEALTH_FIELDS = _object(
    status={"enum": ["ok", "not ready", "failed"]},
    live=_FLAG,
    ready=_FLAG,
    causes=_list(_TEXT),
    links=_INTEGER,
    quorum=_FLAG,
    height=_INTEGER,
)
_HEALTH = {"200": _answer("Yes", _HEALTH_FIELDS), "503": _answer("No", _HEALTH_FIELDS)}

_METRICS = _call("metrics", "For Prometheus.", {"200": _answer("Metrics", _TEXT, "text/plain")})


def describe(root: str) -> _Json:
    """`root` is the path at which the application is mounted."""
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "qofab gateway",
            "version": "1",
            "description": "There is also a WebSocket at /v1/stream: see qofab's docs/formats.md.",
        },
        "servers": [{"url": root}],
        "paths": {
            "/v1/submit": {"post": _SUBMIT},
            "/v1/receipts/{id}": {"get": _RECEIPT},
            "/v1/results/{id}": {"get": _RESULT},
            "/v1/query": {"post": _QUERY},
            "/v1/blocks": {"get": _BLOCKS},
            "/v1/cluster": {"get": _CLUSTER},
            "/v1/changes": {"get": _CHANGES},
            "/v1/attestation": {"get": _ATTESTATION},
            "/v1/status": {"get": _STATUS},
            "/health": {"get": _call("ready", "Whether the node can serve clients.", _HEALTH)},
            "/health/live": {"get": _call("live", "Whether the node runs.", _HEALTH)},
            "/metrics": {"get": _METRICS},
        },
    }
