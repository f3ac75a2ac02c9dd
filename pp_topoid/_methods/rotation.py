"""Takes the angle reference and the transformers' vector groups out of measured angles."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from pp_topoid._methods.arrays import Array, entries, pairs_of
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
    has_angle = problem.has("va")
    typical, deviation = _typical_angles(problem.va, has_angle)
    rotation = _rotations(problem, typical, deviation, has_angle)
    offset = typical - rotation
    centre = np.angle(np.exp(1j * offset[has_angle]).sum())
    turn = sp.diags_array(np.exp(1j * rotation))
    deviation += wrapped(offset - centre)
    known = sp.csr_array(turn.conj() @ problem.known @ turn)
    return replace(problem, va=deviation, known=known), rotation


def rotated_back(estimate: Estimate, rotation: Array) -> Estimate:
    """Puts the vector groups on the new branches. `rotation` covers discovered nodes too."""
    shift = wrapped(rotation[estimate.pairs[:, 0]] - rotation[estimate.pairs[:, 1]])
    shift[abs(shift) < 1e-9] = 0
    return replace(estimate, shift=shift if estimate.shift is None else shift + estimate.shift)


def _typical_angles(va: Array, has_angle: Array) -> tuple[Array, Array]:
    """Each node's usual angle against the others, and each reading's deviation from it."""
    sample = np.nan_to_num(np.exp(1j * va[:: max(1, len(va) // _SAMPLED_STEPS)]))
    anchor = int(np.argmax(abs(sample).sum(axis=0)))
    typical = np.angle(sample[:, anchor].conj() @ sample)
    deviation = va - typical
    # The first reading of each step takes out the reference; the mean then evens out its noise.
    first = np.argmax(~np.isnan(deviation), axis=1)
    deviation = wrapped(deviation - deviation[np.arange(len(va)), first][:, None])
    present = ~np.isnan(deviation)
    mean = deviation.sum(axis=1, where=present) / np.maximum(present.sum(axis=1), 1)
    deviation -= mean[:, None]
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

    known = pairs_of(problem.known)
    first, second = known.T
    doubled = np.angle(
        entries(problem.known, first, second) / entries(problem.known, second, first)
    )
    # Y gives the shift only up to 180°; a series admittance has no positive imaginary part.
    series = -entries(problem.known, first, second) * np.exp(-0.5j * doubled)
    flipped = (series * np.exp(0.25j * np.pi)).real < 0
    flipped &= (abs(doubled) > 1e-6) | (problem.vn_kv[first] != problem.vn_kv[second])
    hours[first, second] = np.round((doubled / 2 + np.pi * flipped) / _CLOCK_HOUR)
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
    tree = minimum_spanning_tree(distance)
    order, parent = breadth_first_order(tree, 0, directed=False)
    rotation = np.zeros(problem.size)
    for node in order[1:]:
        rotation[node] = rotation[parent[node]] + _CLOCK_HOUR * hours[node, parent[node]]
    return rotation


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
