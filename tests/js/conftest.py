import socket
from contextlib import ExitStack

import pytest
from javascript import open_wallet


@pytest.fixture
async def wallet():
    async with open_wallet() as wallet:
        yield wallet


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def dead():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{reserved.getsockname()[1]}"
