"""Reconciles a tree found from the meters alone with the known branches.

The tree covers the whole grid, its known part too. Known branches take the place of the edges
that they explain, and their unmetered buses take the place of junctions at the right distance.
What is left is new. Only series impedances are used, so any kind of meter will do.
"""

import math
from dataclasses import dataclass, field

import networkx as nx
import numpy as np

from pp_topoid._methods.arrays import Array, components, entries, pairs_of
from pp_topoid._methods.problem import Problem

_SIGMAS = 5.0
# Impedances in series do not quite add up: charging disturbs the sum a little, a tap more.
_SLACK_OF_LINES = 2e-3
_SLACK_OF_TRANSFORMERS = 0.05
# A smaller surplus of admittance is an error in the known branch rather than a second one.
_LEAST_PARALLEL_SHARE = 0.15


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


def known_graph(problem: Problem) -> nx.Graph:
    """The known branches with their impedance `z` and the `slack` allowed in sums of it."""
    pairs = pairs_of(problem.known)
    product = entries(problem.known, *pairs.T) * entries(problem.known, *pairs.T[::-1])
    # The product is free of any phase shift, and its root is taken in the first quadrant.
    impedance = np.exp(0.25j * np.pi) / np.sqrt(1j * product + 0j)
    transforms = problem.vn_kv[pairs[:, 0]] != problem.vn_kv[pairs[:, 1]]
    slack = abs(impedance) * np.where(transforms, _SLACK_OF_TRANSFORMERS, _SLACK_OF_LINES)
    graph = nx.empty_graph(problem.size)
    for (one, other), z, each in zip(pairs.tolist(), impedance, slack, strict=True):
        graph.add_edge(one, other, z=z, slack=each)
    return graph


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
        tree.add_edge(*pair, z=z, std=std, slack=_SIGMAS * abs(std), sure=sure)
    parts = [part for part in nx.connected_components(known) if part & metered]
    island = {node: i for i, each in enumerate(nx.connected_components(tree)) for node in each}
    if not nx.is_forest(known) or any(len({island[n] for n in p & metered}) > 1 for p in parts):
        return None
    core = _spanning(known, metered)
    new, notes = _beside_core(problem, tree, core)
    placed = set(core)
    _follow_tails_to_junctions(problem, new, known, placed)
    _follow_tails_into_edges(problem, new, known, placed)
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


def _spanning(forest: nx.Graph, ends: set[int]) -> nx.Graph:
    """The part of a forest that lies between `ends`."""
    part = forest.copy()
    loose = list(part)
    while loose:
        node = loose.pop()
        if node in part and node not in ends and part.degree[node] < 2:
            loose += part[node]
            part.remove_node(node)
    return part


def _ways(graph: nx.Graph, source: int) -> dict[int, tuple[complex, float]]:
    """The impedance from `source` to each node, and by how much it may be off."""
    ways = {source: (0j, 0.0)}
    for near, far in nx.bfs_edges(graph, source):
        edge = graph.edges[near, far]
        z, slack = ways[near]
        # Errors of the fit are random, those of known sums are not.
        slack = math.hypot(slack, edge["slack"]) if "std" in edge else slack + edge["slack"]
        ways[far] = z + edge["z"], slack
    return ways


def _beside_core(problem: Problem, tree: nx.Graph, core: nx.Graph) -> tuple[nx.Graph, list[str]]:
    """The tree without what the `core`, the known branches between metered nodes, explains."""
    name: dict[int, int] = {}
    unsure, covered, differing = set(), set(), set()
    for part in nx.connected_components(core):
        if len(part) > 1:
            span = _spanning(tree, {node for node in part if node in tree})
            covered |= set(map(frozenset, span.edges))
            names, doubts, off = _match_junctions(problem, span, core.subgraph(part))
            name, unsure, differing = name | names, unsure | doubts, differing | off

    new, joined = nx.Graph(), nx.utils.UnionFind()
    for edge in core.edges:
        joined.union(*edge)
    for *ends, edge in sorted(
        tree.edges(data=True), key=lambda each: (frozenset(each[:2]) in covered, abs(each[2]["z"]))
    ):
        one, other = (name.get(end, end) for end in ends)
        if joined[one] != joined[other]:
            joined.union(one, other)
            sure = edge["sure"] and frozenset(ends) not in covered and not unsure & set(ends)
            new.add_edge(one, other, **edge | {"sure": sure})
        elif core.has_edge(*ends) and not _agree(edge, trusted := core.edges[ends]):
            if parallel := _parallel(edge, trusted["z"]):
                new.add_edge(one, other, **parallel)
            else:
                differing |= set(ends)
    note = (
        f"The readings at buses {problem.named(sorted(differing))} disagree with the impedances "
        "of the known branches between them. Check those branches."
    )
    return new, [note] * bool(differing)


def _agree(edge: dict, trusted: dict) -> bool:
    off = abs(edge["z"] - trusted["z"]) - edge["slack"]
    return not edge["sure"] or off <= _SLACK_OF_TRANSFORMERS * abs(trusted["z"])


def _parallel(edge: dict, known_z: complex) -> dict | None:
    """The branch that gives the edge's impedance when it runs beside the known one."""
    surplus = 1 / edge["z"] - 1 / known_z
    if (surplus * known_z).real < _LEAST_PARALLEL_SHARE:
        return None
    gain = abs(surplus * edge["z"]) ** -2
    return edge | {"z": 1 / surplus, "std": edge["std"] * gain, "slack": np.inf}


def _match_junctions(
    problem: Problem, span: nx.Graph, part: nx.Graph
) -> tuple[dict[int, int], set[int], set[int]]:
    """For each junction of `span` the node of `part` at the same distances from the meters; the
    junctions that fit several nodes or none; and the meters whose distances disagree."""
    junctions, nodes = [node for node in span if node >= problem.size], list(part)
    meters = [
        node
        for node in nodes
        if node in span and (max(span[node]) >= problem.size or set(part[node]) - set(span))
    ]
    if not meters:
        return {}, set(), set()
    found, trusted = (
        np.array([[ways[node] for node in targets] for ways in (_ways(graph, m) for m in meters)])
        for graph, targets in ((span, meters + junctions), (part, nodes))
    )
    names, unsure, differing = {}, set(), set()
    for node, seen in zip(meters + junctions, found.swapaxes(0, 1), strict=True):
        off = abs(seen[:, :1] - trusted[..., 0]) / ((seen[:, 1:] + trusted[..., 1]).real + 1e-30)
        fits = off.max(axis=0) <= 1
        trusted_z = trusted[:, nodes.index(node) if node in part else 0, 0]
        if node >= problem.size:
            names[node] = nodes[int((np.minimum(off, 1e9) ** 2).sum(axis=0).argmin())]
            unsure |= {node} if fits.sum() != 1 else set()
        elif (
            abs(seen[:, 0] - trusted_z) - seen[:, 1].real > _SLACK_OF_TRANSFORMERS * abs(trusted_z)
        ).any():
            differing.add(node)
    clear = all(sure for *_, sure in span.edges(data="sure"))
    return names, unsure, differing if clear else set()


def _tail(known: nx.Graph, placed: set[int], start: int) -> dict[int, tuple[complex, float]]:
    """The unplaced nodes that known branches hang on `start`, with their ways from it."""
    if placed.issuperset(known[start]):
        return {}
    beyond = nx.subgraph_view(known, filter_node=lambda node: node == start or node not in placed)
    return {node: way for node, way in _ways(beyond, start).items() if node != start}


def _follow_tails_to_junctions(
    problem: Problem, new: nx.Graph, known: nx.Graph, placed: set[int]
) -> None:
    """Names each junction that is as far from a placed node as a node of its tail is."""
    waiting = sorted(placed & set(new))
    while waiting:
        start = waiting.pop()
        tail = _tail(known, placed, start)
        matches = sorted(
            (off, node, end)
            for node, (z, slack) in tail.items()
            for end, edge in new[start].items()
            if end >= problem.size and (off := abs(edge["z"] - z) / (edge["slack"] + slack)) <= 1
        )
        if not matches:
            continue
        _, node, end = matches[0]
        way = nx.shortest_path(known, start, node)
        # Lines of one type and length are common, so a match proves little if another edge fits.
        first, slack = tail[way[1]]
        rivals = [
            edge
            for other, edge in new[start].items()
            if other != end and _fits_within(edge["z"] - first, edge["slack"] + slack)
        ]
        for edge in rivals:
            edge["sure"] = False
        unique = not rivals and [each[2] for each in matches].count(end) == 1
        sure = new.edges[start, end]["sure"] and unique
        new.remove_edge(start, end)
        nx.relabel_nodes(new, {end: node}, copy=False)
        for edge in new[node].values():
            edge["sure"] &= sure
        placed |= set(way)
        waiting += [node, start]


def _follow_tails_into_edges(
    problem: Problem, new: nx.Graph, known: nx.Graph, placed: set[int]
) -> None:
    """Lets a new edge start at the end of a tail, if that is the only edge it can be part of.

    The meters cannot tell this from a stub beside the edge, unless the tail is the transformer
    that the edge needs.
    """
    for start in sorted(placed & set(new)):
        while tail := _tail(known, placed, start):
            fitting = [
                (abs(z), node, end)
                for node, (z, slack) in tail.items()
                for end, edge in new[start].items()
                if _leaves_a_branch(edge["z"] - z, edge["slack"] + slack)
                and (problem.allowed is None or end >= problem.size or problem.allowed[node, end])
            ]
            if not fitting:
                break
            _, node, end = max(fitting)
            way = nx.shortest_path(known, start, node)
            rivals = {other for _, each, other in fitting if each == node} - {end}
            for each in (end, *rivals):
                new.edges[start, each]["sure"] &= not rivals and _is_only_way(problem, way)
            placed |= set(way)
            if not rivals:
                edge = new.edges[start, end]
                new.add_edge(node, end, **edge | {"z": edge["z"] - tail[node][0]})
                new.remove_edge(start, end)


def _fits_within(rest: complex, slack: float) -> bool:
    return min(rest.real, rest.imag) > -slack


def _leaves_a_branch(rest: complex, slack: float) -> bool:
    return _fits_within(rest, slack) and max(rest.real, rest.imag) > slack / _SIGMAS


def _is_only_way(problem: Problem, way: list[int]) -> bool:
    return bool(problem.vn_kv[way[-2]] != problem.vn_kv[way[-1]])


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
