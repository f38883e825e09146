"""`qofab audit` and `qofab explain`: checking a node's store, with no secret and no trust in it."""

import argparse
import binascii
import os
import textwrap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from qofab._system.files import load_cluster
from qofab.audit import Explanation, audit, explain
from qofab.cli._signals import tidy_exit
from qofab.cli._stdio import ProgressBar
from qofab.errors import UsageError
from qofab.storage import SqliteStore

_NAME_BYTES = 40
_WIDTH = 88
_ENVELOPES = {
    "opened": "sealed ",
    "void": "void envelope, ",
    "repeat": "repeat, ",
    "unopened": "unopened envelope, ",
}


def configure_audit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("cluster", metavar="CLUSTER", help="the cluster file")
    parser.add_argument("store", metavar="STORE", help="a node's store; the node may be running")


@tidy_exit()
def execute_audit(args: argparse.Namespace) -> int:
    cluster = load_cluster(args.cluster)
    with SqliteStore(args.store, read_only=True) as store, progress_bar() as progress:
        result = audit(cluster, store, progress=progress)
    print(f"cluster    {cluster.fingerprint}")
    print(f"store of   {'no member' if result.node is None else f'node {result.node}'}")
    if result.epoch:
        print(f"epoch      {result.epoch:,}")
    if result.start > 1:
        print(f"from       height {result.start:,}, since the history before it is pruned")
    if result.fetched:
        print(f"fetched    {result.fetched:,} deliveries, proved by closing certificates alone")
    print(f"decisions  {result.rounds:,}")
    print(f"batches    {result.batches:,}")
    print(f"payloads   {result.payloads:,}")
    if result.opened or result.void or result.unopened:
        print(
            f"envelopes  {result.opened:,} proved to open, "
            f"{result.void:,} void by the node's word, {result.unopened:,} not yet opened"
            + (f", {result.repeats:,} left out as repeats" if result.repeats else "")
        )
    print(f"height     {result.height}")
    print(f"digest     {result.digest.hex()}")
    if result.finding:
        print(f"FAILED {result.finding}")
        return 1
    print("passed: every delivery follows from what the cluster signed")
    if result.retired and result.behind:
        print("retired: it lacks its last blocks, as when its peers had pruned them")
    elif result.retired:
        print("retired: the store is complete, up to the change that removed its node")
    elif result.behind:
        print(
            f"behind: the deliveries stop short of the last {result.behind} of its decisions, as "
            "on a node that waits for its peers. Audit it again later, or compare another store."
        )
    return 0


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    bar = ProgressBar()
    try:
        yield lambda done, total: bar.show(done, total, f"round {done:,} of {total:,}")
    finally:
        bar.wipe()


def configure_explain(parser: argparse.ArgumentParser) -> None:
    configure_audit(parser)
    parser.add_argument("a", metavar="A", help="a delivered payload, as text")
    parser.add_argument("b", metavar="B", help="another one")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--base64", action="store_true", help="A and B are in base64")
    form.add_argument("--id", action="store_true", help="A and B are ids: SHA-256, in hex")
    parser.add_argument("--dot", metavar="FILE", help="write the pair and its cycle to a new file")


@tidy_exit()
def execute_explain(args: argparse.Namespace) -> int:
    a, b = _parse(args, args.a), _parse(args, args.b)
    cluster = load_cluster(args.cluster)
    if args.dot and os.path.lexists(args.dot):
        raise UsageError(f"{args.dot} exists already: remove it, or name another file for --dot")
    with SqliteStore(args.store, read_only=True) as store, progress_bar() as progress:
        found = explain(cluster, store, a, b, by_id=args.id, progress=progress)
    letters = "AB" if _names_the_earlier(a, b, found, args.id) else "BA"
    report = _Reasons(found, *letters)
    print(*report.lines(), sep="\n")
    if args.dot:
        Path(args.dot).write_text("\n".join(report.dot()) + "\n")
    return 0


def _names_the_earlier(a: bytes, b: bytes, found: Explanation, by_id: bool) -> bool:
    earlier, later = found.earlier, found.later
    if by_id:
        return a == earlier.id
    return a != later.payload and b != earlier.payload and a in (earlier.payload, earlier.contents)


def _parse(args: argparse.Namespace, word: str) -> bytes:
    try:
        if args.base64:
            return binascii.a2b_base64(word, strict_mode=True)
        return bytes.fromhex(word) if args.id else os.fsencode(word)
    except ValueError as error:
        raise UsageError(f"{word!r:.80} is not {'hex' if args.id else 'base64'}: {error}") from None


class _Reasons:
    """`x` and `y` are the letters of the earlier and the later payload."""

    def __init__(self, found: Explanation, x: str, y: str) -> None:
        self._cluster, self._found, self._x, self._y = found.cluster, found, x, y

    def lines(self) -> Iterator[str]:
        found, x, y = self._found, self._x, self._y
        together = found.earlier.fair_set == found.later.fair_set
        yield f"{x} came before {y}, in {'the same' if together else 'an earlier'} fair set."
        for letter, place in (x, found.earlier), (y, found.later):
            yield (
                f"  {letter} = {self._name(place.id)}: round {place.round}, height {place.height}, "
                f"index {place.index}, fair set {place.fair_set}"
            )
        if (epoch := found.earlier.epoch) != found.later.epoch:
            yield f"\nEpoch {epoch} delivered {x}, and ended before {y} was delivered."
        if found.later.epoch:
            yield f"\nThe lists are those of epoch {epoch}, of cluster {self._cluster.fingerprint}."
        yield "\nSigned receive orders, with each payload's position:"
        yield from self._lists()
        votes = f"Votes in round {found.earlier.round}: {found.votes[0]} for {x} first, "
        for text in f"{votes}{found.votes[1]} for {y} first.", self._promise(together):
            yield "\n" + textwrap.fill(text, _WIDTH)
        yield ""
        yield from self._cycle(together)

    def dot(self) -> Iterator[str]:
        found = self._found
        yield "digraph order {"
        for id in found.graph:
            label = self._name(id).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
            style = "bold" if id in (found.earlier.id, found.later.id) else "solid"
            yield f'  "{id.hex()}" [label="{label}", style={style}];'
        for source, target, edge in found.graph.edges(data=True):
            label = f"{edge['votes']} to {edge['against']}"
            yield f'  "{source.hex()}" -> "{target.hex()}" [label="{label}"];'
        yield "}"

    def _lists(self) -> Iterator[str]:
        for node, listing in enumerate(self._found.lists):
            places = (listing.earlier, self._x), (listing.later, self._y)
            held = sorted((at, letter) for at, letter in places if at is not None)
            text = ", then ".join(f"{letter} at {at}" for at, letter in held) or "neither"
            late = " (too late to vote)" if held and not listing.counted else ""
            yield f"  node {node}: {'only ' * (len(held) == 1)}{text}{late}"

    def _promise(self, together: bool) -> str:
        found, x, y = self._found, self._x, self._y
        least, most = found.lead
        open = ", nor how a list with neither goes on" * any(not i.first for i in found.lists)
        sentences = [
            f"The promise binds a pair if one leads by more than 2f + kappa = {found.margin} among "
            f"the correct nodes. The store cannot tell which nodes, up to f = {self._cluster.f}, "
            f"are faulty{open}, so the lead of {x} is between {least} and {most}."
        ]
        for verdict, first, second in (found.promise, x, y), (found.reverse_promise, y, x):
            if verdict == "bound":
                sentences.append(f"It bound {first} before {second}, whoever is faulty.")
            elif verdict == "unknown":
                sentences.append(f"It may or may not have bound {first} before {second}.")
        if len(sentences) == 1:
            sentences.append("It did not bind them either way, whoever is faulty.")
        if found.earlier.epoch != found.later.epoch and found.reverse_promise != "free":
            sentences.append("It does not hold across an epoch that ends with a fair set open.")
        if together:
            sentences.append("It says nothing of the order inside a fair set, so it was kept.")
        return " ".join(sentences)

    def _cycle(self, together: bool) -> Iterator[str]:
        found = self._found
        if not found.cycle:
            yield f"No cycle joined them among the payloads pending in round {found.earlier.round}."
            if together:
                yield "Their fair set stayed open for a payload that had been passed over."
            return
        yield f"A cycle joined them in round {found.earlier.round}, so no order suited every edge:"
        for source, target in zip(found.cycle, found.cycle[1:] + found.cycle[:1], strict=True):
            edge = found.graph.edges[source, target]
            votes = f"{edge['votes']} to {edge['against']}"
            yield f"  {self._name(source)} before {self._name(target)}, by {votes}"

    def _name(self, id: bytes) -> str:
        """A short payload as escaped text, so that none can act on a terminal. Else its id."""
        found = self._found
        payload, kind = found.graph.nodes[id]["payload"], ""
        for place in found.earlier, found.later:
            if place.id == id and place.sealing != "plain":
                payload, kind = place.contents, _ENVELOPES[place.sealing]
        if payload is None or len(payload) > _NAME_BYTES:
            return f"{kind}id {id.hex()}"
        return kind + repr(payload)[1:]
