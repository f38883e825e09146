"""Blocks and receipts as the fields of a JSON object, for the commands and the gateway."""

import json
from binascii import b2a_base64

from qofab._proofs.receipt import Receipt
from qofab._proofs.result import Result
from qofab.events import Block
from qofab.sealing._verdicts import Bitmaps, positions_of


def block_json(block: Block, **more: object) -> bytes:
    """`void` and `repeats` have the positions, in the delivery, of what was left out."""
    fields = {
        "height": block.height,
        "time": block.time,
        "epoch": block.epoch,
        "ends_epoch": block.ends_epoch,
        "payloads": [],
        "void": sorted(positions_of(Bitmaps.of(block).void)),
        "repeats": sorted(block.repeats),
        "digest": block.delivery.digest.hex(),
    }
    # Base64 needs no escapes, and the encoder's search for them would be most of the cost.
    payloads = b'", "'.join([b2a_base64(payload, newline=False) for payload in block.payloads])
    text = json.dumps(fields | more).encode()
    return text.replace(b"[]", b'["%b"]' % payloads, 1) if block.payloads else text


def receipt_fields(receipt: Receipt) -> dict[str, object]:
    """`receipt` is the proof. The others are read from it, for convenience."""
    return {
        "id": receipt.id.hex(),
        "height": receipt.height,
        "index": None if receipt.void or receipt.repeat else receipt.index,
        "time": receipt.time,
        "void": receipt.void,
        "repeat": receipt.repeat,
        "receipt": _base64(bytes(receipt)),
    }


def result_fields(result: Result) -> dict[str, object]:
    """`result` is the proof."""
    outcome = {"data": _base64(result.data), "state_hash": result.state_hash.hex()}
    return receipt_fields(result.receipt) | outcome | {"result": _base64(bytes(result))}


def _base64(data: bytes) -> str:
    return b2a_base64(data, newline=False).decode()
