"""Takes the angle reference and the transformers' vector groups out of measured angles."""

from dataclasses import replace

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from pp_topoid._methods.arrays import Array, components, entries, pairs_of
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.problem import Problem

_CLOCK_HOUR = np.pi / 6
# A transformer's load angle stays below this, so anything more is its vector group.
_LARGEST_LOAD_ANGLE = np.radians(18)
_SAMPLED_STEPS = 500


def wrapped(angle: Array) -> Array:
    return angle - 2 * np.pi * np.round(angle / (2 * np.pi))


def unrotated(problem: Problem) -> tuple[Problem, Array]:
    """The problem with steady angles and no vector-group shifts, and each node's rotation.

    A drifting reference changes no power, so each step's mean deviation is removed. Vector groups
    turn whole parts of a grid by multiples of 30°. They are read off a spanning tree of the
    known branches and of the pairs whose voltages move together most closely.
    """
    has_angle, va = problem.has("va"), problem.va
    known, hours = _known_hours(problem)
    rotation = np.zeros(problem.size)
    if has_angle.any():
        typical, va = typical_angles(problem.va, has_angle)
        if hours.any() or np.ptp(typical[has_angle]) > _LARGEST_LOAD_ANGLE:
            rotation = _rotations(problem, typical, va, has_angle)
        offset = typical - rotation
        va += wrapped(offset - np.angle(np.exp(1j * offset[has_angle]).sum()))
    elif hours.any():
        rotation = _along_tree(known, hours, problem.size)
    if not rotation.any():
        return replace(problem, va=va), rotation
    turn, flows = sp.diags_array(np.exp(1j * rotation)), problem.flows
    if flows is not None:
        back = sp.diags_array(np.exp(-1j * rotation[flows.node]))
        flows = flows._replace(current=sp.csr_array(back @ flows.current @ turn))
    matrix = sp.csr_array(turn.conj() @ problem.known @ turn)
    return replace(problem, va=va, known=matrix, flows=flows), rotation


def rotated_back(estimate: Estimate, rotation: Array) -> Estimate:
    """Puts the vector groups on the new branches. `rotation` covers discovered nodes too."""
    shift = wrapped(rotation[estimate.pairs[:, 0]] - rotation[estimate.pairs[:, 1]])
    shift[abs(shift) < 1e-9] = 0
    return replace(estimate, shift=shift if estimate.shift is None else shift + estimate.shift)


def inherited(problem: Problem, estimate: Estimate, rotation: Array) -> Array:
    """`rotation` over all nodes, with as few shifts as possible where no angle tells of one."""
    levels, pairs = np.r_[problem.vn_kv, estimate.discovered_vn_kv], estimate.pairs
    rotation = np.pad(rotation, (0, len(levels) - problem.size))
    group = components(pairs_of(problem.known), len(levels))
    fixed = np.bincount(group[: problem.size], problem.has("va"), len(levels)) > 0
    lines_first = np.argsort(levels[pairs[:, 0]] != levels[pairs[:, 1]], kind="stable")
    for first, second in pairs[lines_first].tolist() if rotation.any() else ():
        moving, staying = (second, first) if fixed[group[first]] else (first, second)
        if not fixed[group[moving]]:
            members = group == group[moving]
            rotation[members] += rotation[staying] - rotation[moving]
            group[members] = group[staying]
    return rotation


def _known_hours(problem: Problem) -> tuple[Array, Array]:
    """The known branches, and by how many clock hours each one's first node leads."""
    known = pairs_of(problem.known)
    first, second = known.T
    forward = entries(problem.known, first, second)
    doubled = np.angle(forward / entries(problem.known, second, first))
    # Y gives the shift only up to 180°; a series admittance has no positive imaginary part.
    flipped = (-forward * np.exp(0.25j * np.pi - 0.5j * doubled)).real < 0
    flipped &= (abs(doubled) > 1e-6) | (problem.vn_kv[first] != problem.vn_kv[second])
    return known, np.round((doubled / 2 + np.pi * flipped) / _CLOCK_HOUR)


def _along_tree(pairs: Array, hours: Array, size: int) -> Array:
    """The rotations at which each pair's first node leads by its hours."""
    graph = nx.Graph()
    for (first, second), lead in zip(pairs.tolist(), hours.tolist(), strict=True):
        graph.add_edge(first, second, lead={first: lead, second: -lead})
    rotation = np.zeros(size)
    for part in nx.connected_components(graph):
        for parent, node in nx.bfs_edges(graph, min(part)):
            rotation[node] = rotation[parent] + _CLOCK_HOUR * graph[parent][node]["lead"][node]
    return rotation


def typical_angles(va: Array, has_angle: Array) -> tuple[Array, Array]:
    """Each node's usual angle against the others, and each reading's deviation from it."""
    sample = np.nan_to_num(np.exp(1j * va[:: max(1, len(va) // _SAMPLED_STEPS)]))
    anchor = int(np.argmax(abs(sample).sum(axis=0)))
    typical = np.angle(sample[:, anchor].conj() @ sample)
    deviation = va - typical
    for block in np.array_split(deviation, len(va) // _SAMPLED_STEPS + 1):
        # The first reading of each step takes out the reference; the mean then evens out its noise.
        present = ~np.isnan(block)
        block[:] = wrapped(block - block[np.arange(len(block)), present.argmax(axis=1), None])
        block -= (block.sum(axis=1, where=present) / np.maximum(present.sum(axis=1), 1))[:, None]
    return np.where(has_angle, typical, 0), deviation


def _rotations(problem: Problem, typical: Array, deviation: Array, has_angle: Array) -> Array:
    gap = wrapped(typical[:, None] - typical)
    hours = np.round(gap / _CLOCK_HOUR) * (abs(gap) > _LARGEST_LOAD_ANGLE)
    hours *= np.outer(has_angle, has_angle)
    # Within one voltage level a wide angle is load, unless no bus at all lies in between.
    circle = np.sort(typical[has_angle])
    splits = circle[np.diff(circle, append=circle[0] + 2 * np.pi) > 1.2 * _LARGEST_LOAD_ANGLE]
    cluster = np.searchsorted(splits, typical) % max(len(splits), 1)
    stride = max(1, problem.n_steps // _SAMPLED_STEPS)
    apart = cluster[:, None] != cluster
    if apart.any():
        apart &= ~_swings_like_load(gap, deviation[::stride], has_angle)
    hours *= (problem.vn_kv[:, None] != problem.vn_kv) | apart

    known, known_hours = _known_hours(problem)
    first, second = known.T
    hours[first, second] = known_hours
    hours[second, first] = -hours[first, second]
    if not hours.any():
        return np.zeros(problem.size)

    distance = _distances(problem.vm[::stride], deviation[::stride]) + 1e-12 * abs(gap)
    distance[~has_angle] = distance[:, ~has_angle] = distance.max()
    distance = 2 + distance / (distance.max() or 1)
    # Lines come before transformers, which could turn a wide load angle into a vector group.
    lines = minimum_spanning_tree(distance * (problem.vn_kv[:, None] == problem.vn_kv)).toarray()
    distance[(lines + lines.T > 0) & (hours == 0) & np.outer(has_angle, has_angle)] = 1.5
    distance[first, second] = distance[second, first] = 1
    tree = np.column_stack(minimum_spanning_tree(distance).nonzero())
    return _along_tree(tree, hours[*tree.T], problem.size)


def _swings_like_load(gap: Array, deviation: Array, has_angle: Array) -> Array:
    """A load angle varies in proportion to its size, and a vector group not at all."""
    count = np.maximum((~np.isnan(deviation)).sum(axis=0), 1)
    swing = np.sqrt(_distances(deviation[:0], deviation) / np.minimum.outer(count, count))
    plain = (abs(gap) > 1e-6) & (abs(gap) < _LARGEST_LOAD_ANGLE) & np.outer(has_angle, has_angle)
    if not plain.any():
        return plain
    return swing > 0.3 * np.quantile(swing[plain] / abs(gap[plain]), 0.1) * abs(gap)


def _distances(vm: Array, va: Array) -> Array:
    """The variance of each pair's voltage difference, whatever their mean angles."""
    present = ~np.isnan(vm)
    mean = vm.sum(axis=0, where=present) / np.maximum(present.sum(axis=0), 1)
    moves = np.r_[vm - mean, va]
    seen = ~np.isnan(moves)
    moves = np.where(seen, moves, 0)
    # Sums over the steps that both nodes have, so that gaps do not look like distance.
    squares = (moves**2).T @ seen
    return np.maximum(squares + squares.T - 2 * moves.T @ moves, 0)
