"""Takes the known branches that lie between metered nodes, the core, out of the tree."""

import networkx as nx
import numpy as np

from pp_topoid._methods.placing.graphs import SLACK_OF_TRANSFORMERS, spanning, ways_from
from pp_topoid._methods.problem import Problem

# A smaller surplus of admittance is an error in the known branch rather than a second one.
_LEAST_PARALLEL_SHARE = 0.15


def beside_core(problem: Problem, tree: nx.Graph, core: nx.Graph) -> tuple[nx.Graph, list[str]]:
    """The tree without what the `core`, the known branches between metered nodes, explains."""
    name: dict[int, int] = {}
    unsure, covered, differing = set[int](), set[frozenset](), set[int]()
    for part in nx.connected_components(core):
        if len(part) > 1:
            span = spanning(tree, {node for node in part if node in tree})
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
    return not edge["sure"] or off <= SLACK_OF_TRANSFORMERS * abs(trusted["z"])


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
        np.array(
            [[ways[node] for node in targets] for ways in (ways_from(graph, m) for m in meters)]
        )
        for graph, targets in ((span, meters + junctions), (part, nodes))
    )
    names, unsure, differing = {}, set(), set()
    for node, seen in zip(meters + junctions, found.swapaxes(0, 1), strict=True):
        off = abs(seen[:, :1] - trusted[..., 0]) / ((seen[:, 1:] + trusted[..., 1]).real + 1e-30)
        fits = off.max(axis=0) <= 1
        if node >= problem.size:
            names[node] = nodes[int((np.minimum(off, 1e9) ** 2).sum(axis=0).argmin())]
            unsure |= {node} if fits.sum() != 1 else set()
            continue
        trusted_z = trusted[:, nodes.index(node), 0]
        beyond_noise = abs(seen[:, 0] - trusted_z) - seen[:, 1].real
        if (beyond_noise > SLACK_OF_TRANSFORMERS * abs(trusted_z)).any():
            differing.add(node)
    clear = all(sure for *_, sure in span.edges(data="sure"))
    return names, unsure, differing if clear else set()
