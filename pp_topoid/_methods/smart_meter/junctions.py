"""Local search over trees with unmetered junctions: merge, split and move while the score falls.

A junction that two branches of a node share is, by the star-triangle transform, the same as a
branch between their far ends. So the score test for that branch is the test for the junction.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations
from typing import TypeVar

import networkx as nx
import numpy as np

from pp_topoid._methods.arrays import Array, pairs_of
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.candidates import candidate_terms
from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.search.moves import Surroundings, apart
from pp_topoid._methods.search.quadratic import Candidates
from pp_topoid._methods.search.score import score
from pp_topoid._methods.smart_meter.setting import Setting, point_of

# A change to the graph, and the nodes that no other change of the same batch may touch.
Change = tuple[Callable[[nx.Graph], None], set[int]]
T = TypeVar("T")
_SINGLE_TRIALS = 4
_MOST_MOVES = 40


class TreeSurroundings(Surroundings):
    """Leaves out the triangle around a star, which the expansion cannot tell from the star.

    Exchanging one of its arms for a side is the same as shrinking another arm to nothing, and the
    Wald test covers that.
    """

    @cached_property
    def candidates(self) -> Candidates:
        fit, model = self.fit, point_of(self.fit).model
        graph = nx.Graph(np.r_[fit.pairs, pairs_of(model.known)].tolist())
        sides = [
            side
            for node in graph
            if node in model.free and graph.degree[node] <= 3
            for side in combinations(graph[node], 2)
        ]
        terms = candidate_terms(fit)
        return Candidates(
            fit, terms[~np.isin(tm.keys(terms), tm.keys(tm.branch_terms(np.array(sides))))]
        )


def reshaped(setting: Setting, fit: Fit, *, discover: bool) -> Fit:
    fit = refit(fit)
    for _ in range(_MOST_MOVES):
        if fit.cost == np.inf or not len(fit.pairs):
            break
        trials = (
            refit(trial, most_steps=8)
            for trial in _trials(setting, TreeSurroundings(fit), discover)
        )
        better = next((trial for trial in trials if score(trial) < score(fit) - 0.1), None)
        if better is None:
            break
        fit = refit(better)
        setting.problem.tick(f"{fit.model.layout.size - setting.readings.size} junctions")
    return fit


def _trials(setting: Setting, here: Surroundings, discover: bool) -> Iterator[Fit]:
    base = setting.readings.size

    def changed(fit: Fit, changes: list[Change]) -> Fit:
        graph = _graph(fit)
        for change, _ in changes:
            change(graph)
        return setting.fit(*_simplified(graph, base), fit)

    for batch in _batches(_apart(_merges(here, base))):
        yield changed(here.fit, batch)
    for batch in _batches(_apart(_splits(here, base)) if discover else []):
        yield changed(here.fit, batch)
    for moves in _batches(apart(here.exchanges(here.price))):
        yield changed(here.after(moves), [])


def _batches(moves: list[T]) -> Iterator[list[T]]:
    count = len(moves)
    while count > 1:
        yield moves[:count]
        count //= 4
    yield from ([move] for move in moves[:_SINGLE_TRIALS])


def _apart(changes: list[Change]) -> list[Change]:
    chosen, touched = [], set[int]()
    for change, nodes in changes:
        if not nodes & touched:
            chosen.append((change, nodes))
            touched |= nodes
    return chosen


def _merges(here: Surroundings, base: int) -> list[Change]:
    """Junctions at the end of a branch that is too short to measure, or of negative length."""
    fit = here.fit
    evidence = here.active.significance[fit.is_branch] / here.price
    evidence = np.where(tm.is_physical(fit.admittance), evidence, evidence / (1 + evidence))

    def merge(kept: int, junction: int) -> Change:
        def change(graph: nx.Graph) -> None:
            for other in set(graph[junction]) - {kept}:
                graph.add_edge(kept, other, **graph.edges[junction, other])
            graph.remove_node(junction)

        return change, {kept, junction}

    weak = np.flatnonzero((evidence < 1) & (fit.pairs[:, 1] >= base))
    return [merge(*pair) for pair in fit.pairs[weak[np.argsort(evidence[weak])]].tolist()]


def _splits(here: Surroundings, base: int) -> list[Change]:
    fit, graph = here.fit, _graph(here.fit)
    triples = [
        (node, *ends)
        for node in graph
        if graph.degree[node] > (3 if node >= base else 1)
        for ends in combinations(graph[node], 2)
        if fit.model.layout.allowed[ends]
    ]
    if not triples:
        return []
    tests = Candidates(fit, tm.branch_terms(np.array(triples)[:, 1:]))
    step = np.linalg.solve(tests.blocks, tests.gradient)
    gains = (step * tests.gradient).sum(axis=(1, 2))

    def split(triple: tuple[int, ...], admittance: complex) -> Change | None:
        node, one, other = triple
        arms = [graph.edges[node, end]["z"] for end in (one, other)]
        stem = arms[0] * arms[1] * admittance
        if stem.real + stem.imag <= 0:
            return None
        stem *= min(1, 0.8 * min(map(abs, arms)) / abs(stem))

        def change(graph: nx.Graph) -> None:
            junction = max(*graph, base - 1) + 1
            graph.add_edge(node, junction, z=stem)
            for end in (one, other):
                graph.add_edge(junction, end, z=graph.edges[node, end]["z"] - stem)
                graph.remove_edge(node, end)

        return change, {node, one, other}

    best = np.argsort(-gains)[: np.count_nonzero(gains > here.price)]
    changes = (split(triples[row], complex(*step[row, :, 0])) for row in best)
    return [each for each in changes if each is not None]


def _graph(fit: Fit) -> nx.Graph:
    graph = nx.Graph()
    for pair, admittance in zip(fit.pairs.tolist(), fit.admittance, strict=True):
        graph.add_edge(*pair, z=1 / admittance)
    return graph


def _simplified(graph: nx.Graph, base: int) -> tuple[Array, Array]:
    """Pairs and admittances, without the junctions of fewer than three branches."""
    while loose := [node for node in graph if node >= base and graph.degree[node] < 3]:
        ends = graph[loose[0]]
        if len(ends) == 2:
            graph.add_edge(*ends, z=sum(edge["z"] for edge in ends.values()))
        graph.remove_node(loose[0])
    pairs = np.array(graph.edges, np.int64).reshape(-1, 2)
    junction = pairs >= base
    pairs[junction] = base + np.unique(pairs[junction], return_inverse=True)[1]
    return pairs, 1 / np.array([z for *_, z in graph.edges(data="z")], complex)
