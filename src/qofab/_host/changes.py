"""A host's side of a change: requests that wait for their turn, and what a transport must do."""

from collections.abc import Callable

import attrs

from qofab.cluster import Cluster
from qofab.errors import QofabError, TransportError
from qofab.events import Event


@attrs.define(eq=False)
class Request:
    """It is checked in the turn that handles it, since until then the epoch may change."""

    event: Event
    check: Callable[[], object] = lambda: None
    on_done: Callable[[], object] = lambda: None
    error: QofabError | None = None
    stored: bool = False


def check_transport(transport: object, made_for: Cluster, cluster: Cluster) -> None:
    """Raise unless a transport that was made with one cluster can serve the other."""
    if hasattr(transport, "set_members"):
        getattr(transport, "check_members", len)(cluster.members)
    elif cluster.members != made_for.members or cluster.max_frame > made_for.max_frame:
        raise TransportError(
            f"cluster {cluster.fingerprint} has other members, addresses or larger frames, and "
            f"{type(transport).__name__} cannot follow, since it has no method set_members"
        )
