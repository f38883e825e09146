"""Moving a node to the height of a snapshot that it has fetched.

The window's ids go into the store's index over several writes, during which the node delivers and
signs nothing. The plan is stored first, so after a crash it goes on.
"""

import attrs

from qofab._base.ids import split_ids
from qofab._base.limits import MAX_ITEMS, PRUNED_RECORDS
from qofab._kernel import keys
from qofab._kernel.journal import Journal
from qofab._ledger.chain import block_height
from qofab._ledger.outline import Outline, outline_key
from qofab._sync.messages import Manifest
from qofab._sync.offers import Lead
from qofab._sync.port import Port
from qofab.events import Floors
from qofab.sealing._once import index_marks

_IDS_A_STEP = 8 * MAX_ITEMS


@attrs.frozen
class Install:
    manifest: Manifest
    height: int
    """The store has the ids up to this height, as far as the window needs them."""


def begin(port: Port, lead: Lead) -> Install:
    height = port.leave(lead.first, lead.closings)
    install = Install(lead.manifest, max(height, lead.manifest.window[0] - 1))
    port.journal.put(keys.INSTALL, install)
    for unopened in range(max(block_height(port.journal) + 1, lead.manifest.window[0]), height + 1):
        index_marks(port.journal, unopened)
    return install


def step(journal: Journal, install: Install) -> Install | None:
    """Returns None once an earlier write has stored the last ids, so that `heights` knows them."""
    manifest, height, count = install.manifest, install.height, 0
    if journal.floor > manifest.height:
        journal.delete(keys.INSTALL)
        return None
    ids: list[tuple[bytes, ...]] = []
    while height < manifest.height and count < _IDS_A_STEP and len(ids) < 4 * PRUNED_RECORDS:
        height += 1
        ids.append(tuple(split_ids(journal.require(outline_key(height), Outline).ids)))
        count += len(ids[-1]) + index_marks(journal, height)
    journal.raise_floors(Floors(height + 1, manifest.window[0], tuple(ids)))
    journal.put(keys.INSTALL, left := Install(manifest, height))
    return left
