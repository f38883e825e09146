"""The rule "paper": the graph of Algorithm 2 in "Quick Order Fairness", under the paper's names.

It departs from the printed algorithm in two places. `M[m][m']` also counts the lists that hold `m`
but not `m'`, as the fairness proof needs; otherwise one junk id would halt all delivery. And a
collapsed vertex is stable only if every member is; as printed, any cycle would be stable.

A step takes time and memory quadratic in the number of pending ids.
"""

from collections.abc import Iterator

import networkx as nx
import numpy as np

from qofab._base.ids import Flags, Numbered, as_array
from qofab.ordering._table import Rule, Table


class PaperRule(Rule):
    def step(self, entries: Numbered) -> tuple[list[bytes], list[int]]:
        n, f, kappa = self._n, self._f, self._kappa
        table = Table(self._pending, entries)
        V, positions = table.ids, table.positions
        if not len(V):
            return [], []
        M = np.zeros((len(V), len(V)), np.int16)
        for position in positions:
            M += position[:, None] < position
        C = (positions != table.missing).sum(axis=0)
        E = np.maximum(M, n - f - M.T) > M.T - f + kappa

        G = nx.DiGraph()
        G.add_nodes_from(range(len(V)))
        G.add_edges_from(_without_shortcuts(E))
        H = nx.condensation(G)
        members = {w: sorted(H.nodes[w]["members"], key=V.__getitem__) for w in H}

        delivered: list[int] = []
        set_ends = []
        for w in list(nx.lexicographical_topological_sort(H, key=lambda w: V[members[w][0]])):
            stable = all(2 * C[m] >= n + f - kappa for m in members[w])
            if H.in_degree(w) == 0 and stable:
                delivered += members[w]
                set_ends.append(len(delivered))
                H.remove_node(w)
        self._pending = table.without(as_array(delivered))
        return V[delivered].tolist(), set_ends


def _without_shortcuts(edges: Flags) -> Iterator[tuple[int, int]]:
    """Spare networkx most edges, without changing which vertices reach which.

    The edges that lead to higher numbers form no cycle, so among them `a -> c` can go if `a`'s
    nearest successor also leads to `c`. The same holds for the other edges, turned round.
    """
    for direction, half in (1, np.triu(edges, 1)), (-1, np.triu(edges.T, 1)):
        needed = half & ~half[half.argmax(axis=1)]
        yield from map(tuple, np.argwhere(needed)[:, ::direction].tolist())
