"""The recursion of Yuan et al., section IV and the appendix. It needs exact data.

The Kron reduction Ȳ of a tree without shunts, whose hidden nodes have three branches or more, is
a forest plus edge-disjoint cliques. Each clique is the reduction of one tree of hidden nodes.
"""

from itertools import combinations, islice

import networkx as nx
import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.distance_tree import Tree
from pp_topoid._methods.hidden_buses.regression import Impedances, Unsuitable

# Relative to the diagonal. A clique's far ends couple so weakly that this must be near rounding.
_NO_COUPLING = 1e-9
_SAME_RATIO = 1e-6
_SAME_PRODUCT = 0.05
_MOST_CLIQUES = 10_000
_BRITTLE = "the reduced matrix is not exactly that of a tree; try algorithm='distances'"


def clique_tree(data: Impedances) -> Tree:
    """The tree of an impedance matrix by way of its inverse, the reduced admittance matrix."""
    size = len(data.shared)
    drops = np.c_[-np.ones(size - 1), np.eye(size - 1)]
    shared = _completed(data.shared[1:, 1:], data.injects[1:])
    if np.linalg.cond(shared) > 1e11:
        raise Unsuitable("a metered bus carries no current; try algorithm='distances'")
    graph = hidden_tree(drops.T @ np.linalg.solve((shared + shared.T) / 2, drops))
    parent = dict(nx.bfs_predecessors(graph, 0))
    nodes = range(1, len(graph))
    length = np.array([1 / graph.edges[node, parent[node]]["y"] for node in nodes])
    return Tree(size, np.array([parent[node] for node in nodes]), length, _SAME_RATIO * abs(length))


def hidden_tree(reduced: Array) -> nx.Graph:
    """The tree, with admittances `y`, that has this Kron reduction. Hidden nodes follow the rest.

    Cliques may be apart, joined by a line, or share a node. In each case they are the blocks of
    the graph, and each one's matrix is its couplings with the diagonal that makes rows sum to 0.
    """
    tree, waiting = nx.empty_graph(len(reduced)), [(reduced, np.arange(len(reduced)))]
    while waiting:
        matrix, nodes = waiting.pop()
        scale = np.sqrt(abs(matrix.diagonal()))
        coupled = np.triu(abs(matrix) > _NO_COUPLING * np.outer(scale, scale), 1)
        for block in map(
            sorted, nx.biconnected_components(nx.Graph(np.argwhere(coupled).tolist()))
        ):
            clique = _balanced(matrix[np.ix_(block, block)])
            if len(block) == 2:
                tree.add_edge(*nodes[block].tolist(), y=-clique[0, 1])
            else:
                waiting.append(_uncovered(clique, nodes[block], tree))
    if not nx.is_tree(tree):
        raise Unsuitable(_BRITTLE)
    return tree


def in_reduced_cliques(pairs: Array, admittance: Array) -> list[int]:
    """Nodes of four-cliques in which y_ab y_cd = y_ac y_bd, as any hidden tree makes it."""
    graph = nx.Graph()
    graph.add_weighted_edges_from(zip(*pairs.T.tolist(), admittance, strict=True), weight="y")
    marked: set[int] = set()
    for clique in islice(nx.find_cliques(nx.k_core(graph, 3)), _MOST_CLIQUES):
        if len(clique) >= 4:
            a, b, c, d = clique[:4]
            splits = ((a, b, c, d), (a, c, b, d), (a, d, b, c))
            products = [graph[i][j]["y"] * graph[k][m]["y"] for i, j, k, m in splits]
            if any(
                abs(one / other - 1) < _SAME_PRODUCT for one, other in combinations(products, 2)
            ):
                marked.update(clique)
    return sorted(marked)


def _uncovered(clique: Array, nodes: Array, tree: nx.Graph) -> tuple[Array, Array]:
    """Adds one hidden node and its branches to the clique's nodes (algorithm 3).

    Returns the reduced matrix in which it counts as metered and those nodes are gone.
    """
    group, ratios = _siblings(clique)
    first, second = group[:2]
    admittance = (clique[first, first] - clique[first, second] / ratios[1]) * ratios
    hidden, others = len(tree), np.setdiff1d(np.arange(len(nodes)), group)
    for member, y in zip(nodes[group].tolist(), admittance, strict=True):
        tree.add_edge(member, hidden, y=y)
    # Undoes the one step of the reduction that took the hidden node out; `total` was its pivot.
    total = -admittance[0] * admittance[1] / clique[first, second]
    coupling = clique[group][:, others].sum(axis=0) * total / admittance.sum()
    rest = clique[np.ix_(others, others)] + np.outer(coupling, coupling) / total
    matrix = np.block([[rest, coupling[:, None]], [coupling, np.zeros(1)]])
    return _balanced(matrix), np.r_[nodes[others], hidden]


def _siblings(matrix: Array) -> tuple[Array, Array]:
    """Nodes on one hidden node, and their admittances over the first one's (proposition 3).

    Two nodes are such if their rows, outside their own two columns, are proportional.
    """
    size = len(matrix)
    off = matrix - np.diag(matrix.diagonal())
    best: tuple[float, Array, Array] = np.inf, np.zeros(0), np.zeros(0)
    for node in range(size):
        own, rows = off[node] * ~np.eye(size, dtype=bool), off * (np.arange(size) != node)
        ratios = (own.conj() * rows).sum(axis=1) / (abs(own) ** 2).sum(axis=1)
        ratios[node] = 1
        misfit = np.linalg.norm(rows - ratios[:, None] * own, axis=1) / np.linalg.norm(rows, axis=1)
        misfit[node] = np.inf
        if misfit.min() < best[0]:
            group = np.r_[node, np.flatnonzero(misfit < _SAME_RATIO)]
            best = misfit.min(), group, ratios[group]
    if best[0] >= _SAME_RATIO:
        raise Unsuitable(_BRITTLE)
    return best[1:]


def _balanced(matrix: Array) -> Array:
    return matrix - np.diag(matrix.sum(axis=1))


def _completed(shared: Array, injects: Array) -> Array:
    """With the columns of nodes that inject nothing. Such a node is as deep as the longest path
    it shares, and seen from elsewhere it looks like the node it shares that with, cut off there."""
    shared = shared.copy()
    for node in np.flatnonzero(~injects):
        beyond = int(np.argmax((shared[node].real + shared[node].imag) * injects))
        depth, column = shared[node, beyond], shared[:, beyond]
        shared[:, node] = np.where((column - depth).real + (column - depth).imag > 0, depth, column)
    return shared
