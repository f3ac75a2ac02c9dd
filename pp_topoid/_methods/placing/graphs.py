"""Grids as graphs whose edges have an impedance `z`, and a `slack` by which it may be off.

Edges that were fitted also have its `std`, and whether they are `sure`.
"""

import math

import networkx as nx
import numpy as np

from pp_topoid._methods.arrays import entries, pairs_of
from pp_topoid._methods.problem import Problem

SIGMAS = 5.0
# Impedances in series do not quite add up: charging disturbs the sum a little, a tap more.
_SLACK_OF_LINES = 2e-3
SLACK_OF_TRANSFORMERS = 0.05


def known_graph(problem: Problem) -> nx.Graph:
    """The known branches with their impedance `z` and the `slack` allowed in sums of it."""
    pairs = pairs_of(problem.known)
    product = entries(problem.known, *pairs.T) * entries(problem.known, *pairs.T[::-1])
    # The product is free of any phase shift, and its root is taken in the first quadrant.
    impedance = np.exp(0.25j * np.pi) / np.sqrt(1j * product + 0j)
    transforms = problem.vn_kv[pairs[:, 0]] != problem.vn_kv[pairs[:, 1]]
    slack = abs(impedance) * np.where(transforms, SLACK_OF_TRANSFORMERS, _SLACK_OF_LINES)
    graph = nx.empty_graph(problem.size)
    for (one, other), z, each in zip(pairs.tolist(), impedance, slack, strict=True):
        graph.add_edge(one, other, z=z, slack=each)
    return graph


def spanning(forest: nx.Graph, ends: set[int]) -> nx.Graph:
    """The part of a forest that lies between `ends`."""
    part = forest.copy()
    loose = list(part)
    while loose:
        node = loose.pop()
        if node in part and node not in ends and part.degree[node] < 2:
            loose += part[node]
            part.remove_node(node)
    return part


def ways_from(graph: nx.Graph, source: int) -> dict[int, tuple[complex, float]]:
    """The impedance from `source` to each node, and by how much it may be off."""
    ways = {source: (0j, 0.0)}
    for near, far in nx.bfs_edges(graph, source):
        edge = graph.edges[near, far]
        z, slack = ways[near]
        # Errors of the fit are random, those of known sums are not.
        slack = math.hypot(slack, edge["slack"]) if "std" in edge else slack + edge["slack"]
        ways[far] = z + edge["z"], slack
    return ways
