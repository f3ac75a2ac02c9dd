"""Local changes of a wiring, each of which changes the flow of a single branch.

Branches that move from one end of a branch to its other end keep their flows, and only the branch
between them gets another. A junction that is split off adds one flow, and a merged one removes one.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations, product
from typing import NamedTuple

import networkx as nx
import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.search.shunts import with_shunts
from pp_topoid._methods.smart_meter.setting import Setting

NEW = -1
# Up to this many branches around a branch, every way to share them out is tried.
_FEW_NEIGHBOURS = 6


class Regrouping(NamedTuple):
    """Some branches change over from `one` to `other`, and some the opposite way.

    Attributes:
        across: The position among the terms of the branch from `one` to `other`. If NEW, so is the
            junction `other`.
        forth, back: The position and the far end of each branch that moves.
        merges: Whether `one` is a junction that is left with no other branch, and so goes.
    """

    across: int
    one: int
    other: int
    forth: tuple[tuple[int, int], ...]
    back: tuple[tuple[int, int], ...] = ()
    merges: bool = False

    @property
    def nodes(self) -> set[int]:
        return {self.one, self.other, *(far for _, far in self.forth + self.back)} - {NEW}

    @property
    def moved(self) -> list[int]:
        return [term for term, _ in self.forth + self.back]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Of the moved branches, afterwards."""
        return [(self.other, far) for _, far in self.forth] + [
            (self.one, far) for _, far in self.back
        ]

    def flow(self) -> Iterator[tuple[int, int]]:
        """The terms whose flows, with these signs, add up to the new one from `one` to `other`."""
        if self.across != NEW:
            yield self.across, 1 if self.one < self.other else -1
        yield from ((term, 1 if self.one < far else -1) for term, far in self.forth)
        yield from ((term, -1 if self.other < far else 1) for term, far in self.back)


def regroupings(fit: Fit, listed: int, *, discover: bool) -> list[Regrouping]:
    """All that the layout allows. The nodes from `listed` on are junctions."""
    spokes: dict[int, list[tuple[int, int]]] = defaultdict(list)
    branches = list(zip(np.flatnonzero(fit.is_branch).tolist(), fit.pairs.tolist(), strict=True))
    for term, (one, other) in branches:
        spokes[one].append((term, other))
        spokes[other].append((term, one))
    allowed, found = fit.model.layout.allowed.copy(), []
    allowed[*fit.pairs.T] = allowed[*fit.pairs.T[::-1]] = False
    for term, (one, other) in branches:
        near, far = (tuple(each for each in spokes[end] if each[0] != term) for end in (one, other))
        if other >= listed:
            found.append(Regrouping(term, other, one, far, merges=True))
        # Two junctions that trade all their branches have only traded names.
        for forth, back in _shares(near, far)[: -1 if one >= listed else None]:
            gained = len(back) - len(forth)
            degrees = {one: len(near) + gained + 1, other: len(far) - gained + 1}
            if all(node < listed or degree > 2 for node, degree in degrees.items()):
                found.append(Regrouping(term, one, other, forth, back))
    found = [each for each in found if all(allowed[pair] for pair in each.pairs)]
    for node, own in spokes.items() if discover else ():
        if len(own) > (3 if node >= listed else 1):
            groups = [*combinations(own, 2), *([tuple(own)] * (node < listed and len(own) > 2))]
            found += [Regrouping(NEW, node, NEW, group) for group in groups]
    return found


def _shares(near: tuple, far: tuple) -> list[tuple[tuple, tuple]]:
    """Which branches of the two ends may change sides."""

    def subsets(spokes: tuple) -> list[tuple]:
        few = len(near) + len(far) <= _FEW_NEIGHBOURS
        sizes = range(len(spokes) + 1) if few else sorted({0, 1, len(spokes)})
        return [subset for size in sizes for subset in combinations(spokes, size)]

    return list(product(subsets(near), subsets(far)))[1:]


def regrouped(
    setting: Setting, fit: Fit, changes: list[Regrouping], impedance: Array, new: Array
) -> Fit:
    """The fit after `changes`, none of which may share a node with another.

    Args:
        impedance: Of each term that is a branch and keeps its flow.
        new: The impedance that each change's new flow passes.
    """
    ends, impedance, size = fit.terms[:, :2].copy(), impedance.copy(), fit.model.layout.size
    graph, origin = nx.Graph(), list(range(size))
    for change, value in zip(changes, new, strict=True):
        if change.across == NEW:
            change = change._replace(other=len(origin))
            graph.add_edge(change.one, change.other, z=value)
            origin.append(change.one)
        else:
            impedance[change.across] = value
        for term, _ in change.forth:
            ends[term, ends[term] == change.one] = change.other
        for term, _ in change.back:
            ends[term, ends[term] == change.other] = change.one
    graph.add_weighted_edges_from(
        zip(*ends[fit.is_branch].T.tolist(), impedance[fit.is_branch], strict=True), weight="z"
    )
    return _rebuilt(setting, fit, graph, np.array(origin))


def tidied(setting: Setting, fit: Fit) -> Fit:
    """Without the junctions that an exchange has left with fewer than three branches."""
    graph = nx.Graph()
    graph.add_weighted_edges_from(
        zip(*fit.pairs.T.tolist(), 1 / fit.admittance, strict=True), weight="z"
    )
    return _rebuilt(setting, fit, graph, np.arange(fit.model.layout.size))


def _rebuilt(setting: Setting, fit: Fit, graph: nx.Graph, origin: Array) -> Fit:
    """`origin` is the node of `fit` from which each node of the graph has its shunt's prior."""
    listed, size = setting.readings.size, fit.model.layout.size
    while loose := [node for node in graph if node >= listed and graph.degree[node] < 3]:
        ends = graph[loose[0]]
        if len(ends) == 2:
            graph.add_edge(*ends, z=sum(edge["z"] for edge in ends.values()))
        graph.remove_node(loose[0])
    kept = np.union1d(np.arange(listed), list(graph)).astype(np.int64)
    pairs = np.searchsorted(kept, np.array(graph.edges, np.int64).reshape(-1, 2))
    admittance = 1 / np.array([z for *_, z in graph.edges(data="z")], complex)
    same = np.array_equal(kept, np.arange(size))
    bare = Fit.of_branches(fit.model, pairs, admittance) if same else setting.fit(pairs, admittance)
    shunts, is_shunt = np.zeros(len(origin), complex), tm.is_shunt(fit.terms)
    shunts[fit.terms[is_shunt, 0]] = fit.values[is_shunt]
    whole = with_shunts(bare, fit.shunt_precision[origin[kept]])
    values = np.r_[admittance, shunts[kept[whole.terms[len(pairs) :, 0]]]]
    return whole.with_terms(whole.terms, values)
