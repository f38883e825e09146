"""Which value an "async" node takes into the next view: its own, wherever that is safe."""

import pytest
from vbc_network import Net

from qofab.vbc._async._coin import Coin
from qofab.vbc._async._messages import (
    Done,
    No,
    Ticket,
    ValueEcho,
    ValueOffer,
    Yes,
    digest_of,
    echo_statement,
    no_statement,
    prevote_statement,
)

THEIRS = b"1:theirs"


class Stage:
    """One node of seven has proposed, and the test plays the rest."""

    def __init__(self):
        net = Net("async", 7, faulty=range(7))
        coin = Coin(net.cluster, 1, 0)
        self.shares = {node: coin.share(node, net.keys[node].coin_share) for node in range(7)}
        self.leader = coin.leader(self.shares)
        self.me, *self.peers = (node for node in range(7) if node != self.leader)
        self.own = b"1:node %d" % self.me
        self.net = Net("async", 7, faulty=[self.leader, *self.peers])
        self.net.flush()

    def tell(self, sender, message):
        self.net.inject(sender, [self.me], self.net.signed(sender, message))

    def lock_own(self):
        for peer in self.peers:
            self.tell(peer, ValueEcho(1, 0, self.me, digest_of(self.own), b""))

    def lock(self, proposer, view=0):
        return self.net.certificate(echo_statement(1, view, proposer, digest_of(THEIRS)))

    def show(self, view, led):
        """A peer offers its value in the view after `view`."""
        proposer = self.leader if led else self.peers[0]
        ended = prevote_statement(1, view, proposer) if led else no_statement(1, view)
        ticket = Ticket(proposer, self.lock(proposer, view), led, self.net.certificate(ended))
        self.tell(self.peers[0], ValueOffer(1, view + 1, THEIRS, ticket, b""))

    def end_view(self, noes):
        """The votes come before the coin, so the node reads them all at once."""
        self.tell(self.leader, Yes(1, 0, self.leader, THEIRS, self.lock(self.leader), b""))
        prevotes = self.net.certificate(prevote_statement(1, 0, self.leader))
        for peer in self.peers[:noes]:
            self.tell(peer, No(1, 0, self.leader, prevotes, b""))
        for peer in self.peers[:4]:
            self.net.inject(peer, [self.me], Done(1, 0, self.shares[peer]))

    def next_offer(self):
        [offer] = {offer for offer in self.net.messages(ValueOffer) if offer.view}
        assert offer.is_justified(self.net.cluster) and not self.net.faults
        return offer.view, offer.value


@pytest.fixture
def stage():
    return Stage()


@pytest.mark.parametrize("restart", [False, True])
def test_a_node_that_is_shown_a_quorum_of_no_keeps_its_locked_value(stage, restart):
    stage.lock_own()
    if restart:
        stage.net[stage.me].restart()
    stage.show(0, led=False)
    stage.net[stage.me].restart()
    assert stage.next_offer() == (1, stage.own)
    echoed = {(echo.view, echo.digest) for echo in stage.net.messages(ValueEcho)}
    assert echoed == {(1, digest_of(THEIRS))}


def test_a_quorum_of_no_lets_a_node_keep_its_value_although_another_voted_yes(stage):
    stage.lock_own()
    stage.end_view(noes=5)
    assert stage.next_offer() == (1, stage.own)


def test_fewer_noes_bind_it_to_the_leaders_value(stage):
    stage.lock_own()
    stage.end_view(noes=4)
    assert stage.next_offer() == (1, THEIRS)


def test_a_ticket_for_the_leaders_value_binds_it_since_that_may_be_decided(stage):
    stage.lock_own()
    stage.show(0, led=True)
    assert stage.next_offer() == (1, THEIRS)


def test_a_node_that_skips_a_view_gives_up_its_value_since_that_view_may_have_bound_it(stage):
    stage.lock_own()
    stage.show(1, led=False)
    assert stage.next_offer() == (2, THEIRS)


def test_a_node_whose_value_has_no_lock_takes_the_one_shown(stage):
    stage.show(0, led=False)
    assert stage.next_offer() == (1, THEIRS)
