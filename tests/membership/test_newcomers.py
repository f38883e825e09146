"""A newcomer has the chain's first cluster from one peer, and no hash covers its addresses."""

import attrs
from simulated_changes import change

from qofab._kernel.wire import to_frame
from qofab._sync.closings import Closings
from qofab.testing import Simulator
from qofab.testing.adversaries._forger import Forger


def padded(cluster, length):
    member = attrs.evolve(cluster.members[0], address="a" * length + ":1")
    return bytes(attrs.evolve(cluster, members=[member, *cluster.members[1:]]))


class Padder(Forger):
    """Its copy of the first cluster fills a whole frame."""

    def send(self, to, frame):
        if isinstance(said := self._read(frame), Closings) and said.first:
            first = self.simulator.cluster
            room = first.max_frame - len(to_frame(first, Closings(padded(first, 2**20), 0, ())))
            self._write(to, Closings(padded(first, 2**20 + room), 0, ()))
        else:
            self.transmit(to, frame)


def test_a_padded_first_cluster_does_not_keep_a_newcomer_from_serving_the_next():
    def scheduler(packet):
        if packet.kind != "Closings" or packet.to < 4:
            return 0.01
        if packet.to == 4:
            return 0.01 if packet.sender == 3 else 0.5
        return 0.01 if packet.sender == 4 else None

    sim = Simulator(adversaries={3: Padder()}, scheduler=scheduler)
    change(sim, [0, 1, 2, 3, 4])
    change(sim, [0, 1, 2, 4, 5], by=[0, 1, 2, 4])
    sim.run_until(lambda: sim.statistics(5).standing == "member", 60)
