"""Reconciles a tree found from the meters alone with the known branches.

The tree covers the whole grid, its known part too. Known branches take the place of the edges
that they explain, and their unmetered buses take the place of junctions at the right distance.
What is left is new. Only series impedances are used, so any kind of meter will do.
"""

from dataclasses import dataclass, field

import networkx as nx
import numpy as np

from pp_topoid._methods.arrays import Array, components
from pp_topoid._methods.placing.core import beside_core
from pp_topoid._methods.placing.graphs import SIGMAS, known_graph, spanning
from pp_topoid._methods.placing.tails import follow_tails_into_edges, follow_tails_to_junctions
from pp_topoid._methods.problem import Problem


@dataclass(frozen=True)
class Branches:
    """Series impedances between a problem's nodes, and junctions numbered from its size on.

    A complex `std` holds the standard deviations of resistance and reactance.
    """

    pairs: Array
    impedance: Array
    std: Array
    confident: Array
    notes: list[str] = field(default_factory=list)


def new_branches(problem: Problem, whole: Branches) -> Branches | None:
    """The part of `whole`, a forest over all metered nodes, that the known branches lack.

    None if it cannot hold them, or needs a branch that `problem.allowed` rules out.
    """
    known, tree = known_graph(problem), nx.Graph()
    metered = set(np.flatnonzero(problem.metered).tolist())
    tree.add_nodes_from(metered)
    for pair, z, std, sure in zip(
        whole.pairs.tolist(), whole.impedance, whole.std, whole.confident, strict=True
    ):
        tree.add_edge(*pair, z=z, std=std, slack=SIGMAS * abs(std), sure=sure)
    parts = [part for part in nx.connected_components(known) if part & metered]
    island = {node: i for i, each in enumerate(nx.connected_components(tree)) for node in each}
    if not nx.is_forest(known) or any(len({island[n] for n in p & metered}) > 1 for p in parts):
        return None
    core = spanning(known, metered)
    new, notes = beside_core(problem, tree, core)
    placed = set(core)
    follow_tails_to_junctions(problem, new, known, placed)
    follow_tails_into_edges(problem, new, known, placed)
    if problem.allowed is not None:
        free = set(known).difference(*parts)
        _name_by_candidates(problem, new, [node for node in free if not known.degree[node]])
        if not _is_allowed(problem, new):
            return None
    edges = list(new.edges(data=True))
    pairs = np.array([edge[:2] for edge in edges], np.int64).reshape(-1, 2)
    junction = pairs >= problem.size
    pairs[junction] = problem.size + np.unique(pairs[junction], return_inverse=True)[1]
    z, std, sure = (np.array([edge[2][key] for edge in edges]) for key in ("z", "std", "sure"))
    return Branches(pairs, z, std, sure.astype(bool), [*whole.notes, *notes])


def inherited(branches: Branches, values: Array) -> Array:
    """Gives each node whose value is NaN, such as its voltage level, that of a neighbour.

    Values change across as few branches as possible, and among those across the least resistive
    ones, which are the transformers.
    """
    graph = nx.Graph()
    price = 1 + abs(np.cos(np.angle(branches.impedance)))
    graph.add_weighted_edges_from(zip(*branches.pairs.T.tolist(), price, strict=True))
    values, choices = values.copy(), np.unique(values[~np.isnan(values)])
    cost = np.where(np.isnan(values)[:, None] | (values[:, None] == choices), 0.0, np.inf)
    for nodes in nx.connected_components(graph):
        root = min(nodes)
        edges = [(*edge, graph.edges[edge]["weight"]) for edge in nx.bfs_edges(graph, root)]
        for parent, child, change in reversed(edges):
            cost[parent] += np.minimum(cost[child], cost[child].min() + change)
        values[root] = choices[cost[root].argmin()]
        for parent, child, change in edges:
            values[child] = choices[(cost[child] + change * (choices != values[parent])).argmin()]
    return values


def _name_by_candidates(problem: Problem, new: nx.Graph, free: list[int]) -> None:
    """Names a junction after the one free bus that may be joined to its named neighbours."""
    allowed, named = problem.allowed_pairs(), True
    while named:
        named = False
        for junction in [node for node in new if node >= problem.size]:
            neighbours = [node for node in new[junction] if node < problem.size]
            fitting = [node for node in free if allowed[node, neighbours].all()]
            narrowed = not allowed[np.ix_(neighbours, neighbours)].any()
            if len(neighbours) > 1 and len(fitting) == 1 and narrowed:
                nx.relabel_nodes(new, {junction: fitting[0]}, copy=False)
                free.remove(fitting[0])
                named = True


def _is_allowed(problem: Problem, new: nx.Graph) -> bool:
    """Junctions may join buses that allowed pairs, direct or by unmetered buses, could join."""
    allowed, unmetered = problem.allowed_pairs(), np.flatnonzero(~problem.metered)
    if not all(allowed[edge] for edge in new.edges if max(edge) < problem.size):
        return False
    junctions = new.subgraph(node for node in new if node >= problem.size)
    for cluster in nx.connected_components(junctions):
        border = list(nx.node_boundary(new, cluster))
        nodes = np.r_[border, np.setdiff1d(unmetered, border)].astype(np.int64)
        part = components(np.argwhere(allowed[np.ix_(nodes, nodes)]), len(nodes))
        if len(set(part[: len(border)])) > 1:
            return False
    return True
