"""Lays the tails, known branches that lead from a placed node to no meter, along the new edges."""

import networkx as nx

from pp_topoid._methods.placing.graphs import SIGMAS, ways_from
from pp_topoid._methods.problem import Problem


def _tail(known: nx.Graph, placed: set[int], start: int) -> dict[int, tuple[complex, float]]:
    """The unplaced nodes that known branches hang on `start`, with their ways from it."""
    if placed.issuperset(known[start]):
        return {}
    beyond = nx.subgraph_view(known, filter_node=lambda node: node == start or node not in placed)
    return {node: way for node, way in ways_from(beyond, start).items() if node != start}


def follow_tails_to_junctions(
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


def follow_tails_into_edges(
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
    return _fits_within(rest, slack) and max(rest.real, rest.imag) > slack / SIGMAS


def _is_only_way(problem: Problem, way: list[int]) -> bool:
    return bool(problem.vn_kv[way[-2]] != problem.vn_kv[way[-1]])
