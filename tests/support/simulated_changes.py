"""What the simulated tests of changes share."""


def change(sim, members=None, by=None, **changes):
    """Put a successor in force. The members that are up approve it, unless `by` names others."""
    successor = sim.operators.successor(members, **changes)
    sim.operators.approve(successor, by or [n for n in sim.operators.members if sim._host(n).up])
    if by:
        sim.run_until(lambda: sim.operators.cluster == successor)
        sim.run(1)
    else:
        sim.settle()
    assert sim.operators.cluster == successor


def watch(sim, node, kind):
    """A list that gathers the effects of that kind on which the node's host acts."""
    host, seen = sim._host(node), []
    act = host._act

    def act_and_note(effect):
        act(effect)
        if isinstance(effect, kind):
            seen.append(effect)

    host._act = act_and_note
    return seen
