"""Cuts a large problem into windows, each with what stands for the rest of the grid.

A part that hangs on the window by one branch becomes a load: the sum of its readings and losses.
A node at which the window meets a source or a loop becomes a source, whose current is unknown.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array, entries, laplacian, thinned
from pp_topoid._methods.core.model.bridges import Bridges
from pp_topoid._methods.core.model.layout import Layout
from pp_topoid._methods.core.windows.sketch import Sketch
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem

# Nodes that a window answers for. Its cost grows with the cube of this, its margin's share falls.
# A mesh has loops to fit as well, and any wrong branch of its sketch makes all of them dear.
_OWN_NODES, _OWN_IN_MESH = 36, 12
# Without angles a whole feeder of up to this size is one window, since it needs no margin.
_WHOLE_FEEDER = 130
# A margin is this many branches wide, and holds at most this many nodes for each of the window's.
_MARGIN_WIDTH, _MARGIN_SHARE = 2, 2.5
# A source with this many branches is a busbar of many feeders.
_BUSBAR = 16
_SAMPLED_STEPS = 200


class Cut(NamedTuple):
    """A window's nodes, rising, and which of them it answers for."""

    nodes: Array
    own: Array


class Window(NamedTuple):
    """The problem over a cut's nodes, and the sketch's branches among them."""

    problem: Problem
    pairs: Array
    admittance: Array
    is_radial: bool


def windows_of(
    problem: Problem, layout: Layout, sketch: Sketch, active: Array | None = None
) -> tuple[list[Cut], Iterator[Window]]:
    """For the `active` nodes, or else for all that may have a new branch.

    The windows are made one at a time, since each holds a copy of its readings.
    """
    graph = nx.Graph()
    graph.add_nodes_from(range(layout.size))
    graph.add_edges_from(np.r_[layout.known_pairs, sketch.pairs, sketch.close].tolist())
    if active is None:
        active = sketch.suspect.copy()
        active[sketch.pairs] = True
    whole_feeders = sketch.is_radial and not (layout.dc or problem.has("va").any())
    parts = _parts(
        graph, layout, active, _OWN_NODES if sketch.is_radial else _OWN_IN_MESH, whole_feeders
    )
    cuts = [_with_margin(graph, layout, part) for part in parts]
    outside = _Outside(problem, layout, sketch)
    return cuts, map(outside.window, cuts)


def badly_cut(layout: Layout, estimate: Estimate, cuts: list[Cut]) -> Array:
    """Nodes in doubt whose window lacked a node that has turned out to be near, and those near.

    The sketch was wrong there, so the true branch may be one that no window could offer.
    """
    graph = nx.Graph(np.r_[layout.known_pairs, estimate.pairs].tolist())
    graph.add_nodes_from(range(layout.size))
    sources, again = set(layout.sources.tolist()), np.zeros(layout.size, bool)
    for cut in cuts:
        inside = set(cut.nodes.tolist())
        for node in estimate.unresolved.keys() & set(cut.nodes[cut.own].tolist()) - sources:
            near = {node, *graph[node]}
            near |= {other for each in near - sources for other in graph[each]}
            if not (listed := {each for each in near if each < layout.size}) <= inside:
                again[list(listed - sources)] = True
    return again


def _parts(
    graph: nx.Graph, layout: Layout, active: Array, most: int, whole_feeders: bool
) -> Iterator[list[int]]:
    """The active nodes, gathered from the leaves of a spanning tree towards its root."""
    rooted = graph.copy()
    rooted.add_edges_from((-1, source) for source in layout.sources.tolist())
    edges = list(nx.bfs_edges(rooted, -1))
    size = dict.fromkeys(rooted, 1)
    for parent, child in reversed(edges):
        size[parent] += size[child]
    sources, whole = set(layout.sources.tolist()), {-1: False}
    for parent, child in edges:
        whole[child] = whole[parent] or (
            whole_feeders and parent in sources and size[child] <= _WHOLE_FEEDER
        )
    waiting = {node: [node] if node >= 0 and active[node] else [] for node in rooted}
    for parent, child in reversed(edges):
        if not whole[parent] and len(waiting[child]) + len(waiting[parent]) > most:
            smaller, larger = sorted((waiting[child], waiting[parent]), key=len)
            yield larger
            waiting[parent] = smaller
        else:
            waiting[parent] += waiting[child]
    if waiting[-1]:
        yield waiting[-1]


def _with_margin(graph: nx.Graph, layout: Layout, part: list[int]) -> Cut:
    nodes, rim, sources = set(part), part, set(layout.sources.tolist())
    for width in range(_MARGIN_WIDTH):
        # Nothing beyond a source matters to a node on this side of it, but a window that answers
        # for one sees its neighbours. Those of a whole busbar would make it the dearest by far.
        inner = [node for node in rim if node not in sources]
        if not width:
            inner += [each for each in sources & nodes if graph.degree[each] < _BUSBAR or not inner]
        rim = sorted({other for node in inner for other in graph[node]} - nodes)
        if width and len(nodes) + len(rim) > (1 + _MARGIN_SHARE) * max(len(part), _OWN_NODES):
            break
        nodes.update(rim)
    ordered = np.array(sorted(nodes))
    return Cut(ordered, np.isin(ordered, part))


def _mean_squares(*tables: Array) -> Array:
    steps = thinned(len(tables[0]), _SAMPLED_STEPS)
    return np.array([np.mean(np.nan_to_num(each[steps]) ** 2, axis=0) for each in tables])


class _Outside:
    """What each branch of the sketched grid that is a bridge carries, by the readings beyond it."""

    def __init__(self, problem: Problem, layout: Layout, sketch: Sketch) -> None:
        self.problem, self.layout, self.sketch = problem, layout, sketch
        every = np.sort(np.r_[layout.known_pairs, sketch.pairs], axis=1)
        self.pairs = np.unique(every, axis=0)
        bare = replace(layout, known_pairs=every[:0])
        self.bridges = bridges = Bridges.of(bare, self.pairs, layout.size)
        matrix = layout.known_sparse + laplacian(sketch.pairs, sketch.admittance, layout.size)
        self.impedance = -1 / entries(matrix, *self.pairs.T)
        unread = layout.metered & ~problem.has("p")
        self.far = np.where(bridges.sums_beyond(unread.astype(int)) == 0, bridges.far, -1)
        # A sum holds only for a plain tree. In a mesh a sketched bridge is too often in a loop.
        inner = (self.far < 0) | (layout.vn_kv[self.pairs[:, 0]] != layout.vn_kv[self.pairs[:, 1]])
        ends = np.bincount(self.pairs[inner].ravel(), minlength=layout.size)
        self.far[inner | (bridges.sums_beyond(ends) > 0)] = -1
        if not sketch.is_radial:
            self.far[:] = -1
        self.squares = _mean_squares(problem.p, problem.q)
        self.squares_beyond = bridges.sums_beyond(self.squares.T).T
        self.arriving = self._arriving(bridges.rank) if (self.far >= 0).any() else {}

    def _arriving(self, rank: Array) -> dict[int, Array]:
        """For each bridge, the power that it feeds into its near end."""
        problem, arriving = self.problem, {}
        has_power, has_vm = problem.has("p"), problem.has("vm")
        has_phasor = has_vm & problem.has("va") & (not self.layout.dc)
        # A known line's charging is no part of any reading.
        charging = np.conj(self.layout.known_sparse.sum(axis=1))
        gathered: dict[int, Array] = {}
        bridges = np.flatnonzero(self.far >= 0)
        for edge in bridges[np.argsort(-rank[self.far[bridges]])].tolist():
            far, near = int(self.far[edge]), int(self.pairs[edge].sum() - self.far[edge])
            squared = problem.vm[:, far] ** 2 if has_vm[far] else np.ones(problem.n_steps)
            power = gathered.pop(far, 0) - charging[far] * squared
            if has_power[far]:
                power += problem.p[:, far] + 1j * np.nan_to_num(problem.q[:, far])
            if has_phasor[far] and has_phasor[near]:
                turn = np.exp(1j * (problem.va[:, near] - problem.va[:, far]))
                power *= turn * (problem.vm[:, near] / problem.vm[:, far])
            elif not self.layout.dc:
                power -= self.impedance[edge] * abs(power) ** 2 / squared
            arriving[edge] = power
            gathered[near] = gathered.get(near, 0) + power
        return arriving

    def window(self, cut: Cut) -> Window:
        place = np.full(self.layout.size, -1)
        place[cut.nodes] = np.arange(len(cut.nodes))
        part = self.problem.restricted(cut.nodes)
        p, q, sources = part.p.copy(), part.q.copy(), set()
        diagonal, squares = np.zeros(part.size, complex), self.squares[:, cut.nodes]
        known = self.problem.known_dc if self.layout.dc else self.problem.known
        # A part that leads back into the window carries what the window is yet to decide.
        returns = self.bridges.sums_beyond((place >= 0).astype(int)) > 0
        for edge in np.flatnonzero((place[self.pairs] >= 0).sum(axis=1) == 1).tolist():
            inner, outer = sorted(self.pairs[edge].tolist(), key=lambda node: place[node] < 0)
            node = place[inner]
            diagonal[node] += known[inner, outer]
            if self.far[edge] == outer and not returns[edge] and inner not in self.layout.sources:
                metered = self.layout.metered[inner]
                squares[:, node] += self.squares_beyond[:, edge]
                for table, added in ((p, self.arriving[edge].real), (q, self.arriving[edge].imag)):
                    own = table[:, node]
                    table[:, node] = added + (own if metered else np.nan_to_num(own))
            else:
                sources.add(node)
        ends = place[self.sketch.close]
        sources.update(ends[(ends >= 0).sum(axis=1) == 1].max(axis=1).tolist())
        p[:, list(sources)] = q[:, list(sources)] = np.nan
        slacks = np.union1d(place[self.layout.sources], list(sources)).astype(np.int64)
        slacks = slacks[slacks >= 0]
        # No current that is read tells of a branch between two nodes whose own is unknown.
        allowed = part.allowed
        if len(sources) > 1:
            allowed = part.allowed_pairs()
            allowed[np.ix_(list(sources), list(sources))] = False
        correction = sp.diags_array(diagonal)
        part = replace(
            part,
            p=p,
            q=q if self.problem.has("q").any() else part.q,
            known=sp.csr_array(part.known + correction),
            known_dc=sp.csr_array(part.known_dc + correction.real)
            if self.layout.dc
            else part.known_dc,
            slacks=slacks,
            summed=squares / (_mean_squares(p, q) + 1e-300),
            allowed=allowed,
            advance=Problem.advance,
            tick=Problem.tick,
        )
        pairs = place[self.sketch.pairs]
        inside = (pairs >= 0).all(axis=1) & ~np.isin(pairs, list(sources)).all(axis=1)
        return Window(part, pairs[inside], self.sketch.admittance[inside], self.sketch.is_radial)
