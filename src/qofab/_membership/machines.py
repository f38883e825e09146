"""The parts of one epoch, in one router. They are built anew for each, and none sees a change.

`qofab.replica` follows a payload through them. Three more begin and end the epoch: `backlog`,
`approvals` and `closer`.
"""

from functools import partial

from qofab._kernel.epoch import Epoch
from qofab._kernel.journal import Journal
from qofab._kernel.judge import Judge
from qofab._kernel.outbox import Outbox
from qofab._kernel.shell import Router
from qofab._kernel.statistics import PeerStatistics, Statistics
from qofab._ledger.chain import Blocks
from qofab._ledger.ledger import Ledger
from qofab._ledger.prover import Prover
from qofab._membership.approvals import Approvals
from qofab._membership.approved import Approved
from qofab._membership.backlog import Backlog, Carrier
from qofab._membership.closer import Closer
from qofab.bcch._channel import Channel
from qofab.events import Approve, CancelProof, CheckLevel, Decide, Prove, Submit, Withdraw
from qofab.ordering._cuts import is_valid_proposal
from qofab.ordering._rounds import RoundStarter
from qofab.sealing._envelope import committee_of
from qofab.sealing._opening import Opening
from qofab.sealing._unsealing import Workers
from qofab.vbc._log import Log

EVENTS = Submit, Decide, CheckLevel, Prove, CancelProof, Approve, Withdraw


class Machines:
    def __init__(
        self,
        epoch: Epoch,
        journal: Journal,
        judge: Judge,
        workers: Workers | None,
        approved: Approved,
        backlog: Backlog,
    ) -> None:
        cluster, self.epoch = epoch.cluster, epoch
        outbox = self.outbox = Outbox(epoch, journal)
        self.channel = Channel(epoch, outbox, judge, paced=True, committee=committee_of(cluster))
        self.log = Log(epoch, outbox, partial(is_valid_proposal, cluster))
        self.ledger = Ledger(epoch, outbox)
        self.opening = Opening(epoch, outbox, workers)
        self.prover = Prover(epoch, outbox)
        self.approvals = Approvals(epoch, outbox, approved)
        self.closer = Closer(epoch, outbox)
        # Last stage first: a cut frees the shares and the labels that the next batches need.
        parts = [self.log, self.ledger, self.channel, self.approvals, RoundStarter(epoch, outbox)]
        parts += self.opening, Blocks(epoch, outbox), self.prover, self.closer
        self.router = Router(epoch, outbox, [*parts, Carrier(epoch, outbox, backlog)], EVENTS)

    def unanswered(self) -> list[Prove | CheckLevel]:
        """What the host has asked for, which the next epoch must answer instead."""
        level = [CheckLevel()] if self.log.checks_level else []
        return [*map(Prove, self.prover.wanted()), *level]

    def statistics(self) -> Statistics:
        log, sequencer = self.log, self.ledger.sequencer
        peers = [
            PeerStatistics(
                node=peer,
                lag=log.lag(peer),
                frames_sent=link.sent.frames,
                frames_received=link.received.frames,
                bytes_sent=link.sent.size,
                bytes_received=link.received.size,
                faults=self.outbox.faults[peer],
                round_trip=link.round_trip,
                bytes_resent=link.resent_bytes,
                congested=link.congested,
                unknown_frames=link.unknown_frames,
            )
            for peer, link in self.outbox.links.items()
        ]
        return Statistics(
            height=sequencer.height,
            round=log.round,
            view=log.engine.view,
            leader=log.engine.leader,
            pending=self.channel.sender.listed,
            pending_bytes=self.channel.pool.size,
            open_set=sequencer.open_set,
            peers=tuple(peers),
            behind=log.known_round() - sequencer.round + bool(sequencer.ordered),
            paused=self.channel.paused(),
            on_probation=self.outbox.on_probation,
            opened_height=self.opening.height,
            shares_awaited=self.opening.awaited(),
        )


def stored_channel(epoch: Epoch, journal: Journal) -> Channel:
    """The channel of an epoch whose machines do not run, only to read what it had listed."""
    channel = Channel(epoch, Outbox(epoch, journal), Judge(None, None), paced=True)
    channel.load()
    return channel
