"""What one faulty member can do with the frames of epochs and pruning where neither is in use."""

from by_hand import Ring
from forgery import Member

import qofab
from qofab._proofs.closing import Closing
from qofab._proofs.header import Header
from qofab._sync.closings import Closings


def test_no_key_of_an_unsigned_cluster_is_checked(monkeypatch):
    ring, checked = Ring(), []
    other = qofab.generate_cluster(5, seed=2)[0].successor()
    header = Header(0, 1, True, None, 0, bytes(32), bytes(32), bytes(32), 0)
    closing = bytes(Closing(header, 1, other))
    frame = Closings(b"", 0, (closing,))
    monkeypatch.setattr(qofab.Cluster, "from_bytes", checked.append)
    ring.feed(0, Member(ring.cluster, ring.keys[3]).says(frame))
    assert checked == []
