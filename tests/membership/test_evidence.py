"""Evidence holds against the epoch in which it was signed, and against no other."""

import attrs
import trio
from forgery import Member
from nodes import Nodes, first

import qofab


async def test_a_member_that_signs_twice_and_rotates_its_key_is_still_convicted(autojump_clock):
    nodes, faults, new_key = Nodes(), [], qofab.generate_key()
    second = nodes.cluster.successor()
    third = second.successor(members=[*second.members[:3], qofab.make_member(new_key)])
    faulty, wire = Member(second, nodes.keys[3]), nodes.network.transport(nodes.keys[3])

    async def change(successor):
        for node in running:
            await node.approve(successor)
        with trio.fail_after(60):
            while any(node.cluster != successor for node in running):
                await trio.sleep(0.1)

    async with nodes.running(range(3), on_fault=faults.append) as running:
        await change(second)
        for payload in b"a", b"b":
            wire.send(0, faulty.says(faulty.offer(payload)).frame)
        await trio.sleep(1)
        await change(third)
        await running[0].submit(b"c")
        assert await first(running[0], 1) == [b"c"]
        assert not running[0].statistics().paused
        changes = await running[0].changes()

    [fault] = faults
    assert (fault.node, fault.kind, fault.epoch) == (3, "equivocation", 1)
    own = [change.successor for change in changes if change.epoch < fault.epoch][-1]
    assert qofab.verify_evidence(qofab.Cluster.from_bytes(bytes(own)), fault)
    for epoch, cluster in enumerate([nodes.cluster, second, third]):
        assert qofab.verify_evidence(cluster, fault) == (epoch == 1)
        assert qofab.verify_evidence(cluster, attrs.evolve(fault, epoch=epoch)) == (epoch == 1)
    for nonsense in -1, 2**32, None, "1":
        assert not qofab.verify_evidence(second, attrs.evolve(fault, epoch=nonsense))
