"""Settings that make every test cheaper, above all the hundreds of processes that they start."""

import compileall
import gc
import os
import tempfile
from importlib.util import find_spec

# Otherwise the import of numpy starts a thread for each core, and they spin for a while.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A client keeps its secret under this folder, and the user's own must stay untouched.
_state = tempfile.TemporaryDirectory()
os.environ["XDG_STATE_HOME"] = _state.name
os.environ["no_proxy"] = "127.0.0.1,localhost,::1"


def pytest_configure(config):
    """Where PYTHONDONTWRITEBYTECODE is set, every process would compile the package again."""
    if not hasattr(config, "workerinput"):
        for folder in find_spec("qofab").submodule_search_locations:
            compileall.compile_dir(folder, quiet=2)


def pytest_collection_finish():
    """The modules and the tests stay to the end, so the garbage collector need not visit them."""
    gc.collect()
    gc.freeze()
