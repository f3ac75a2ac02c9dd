"""From phasors to a radial grid with junctions, or to the reason why there is none."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pp_topoid._methods.arrays import Array, laplacian
from pp_topoid._methods.distance_tree import Tree, least_evidence
from pp_topoid._methods.hidden_buses.loops import loop_evidence, mesh_fits_better
from pp_topoid._methods.hidden_buses.phasors import Phasors, has_no_tree_triples
from pp_topoid._methods.hidden_buses.regression import Impedances, Unsuitable, islands
from pp_topoid._methods.hidden_buses.tree_fit import misfit, placement_margins
from pp_topoid._methods.placing import Branches, inherited
from pp_topoid._methods.problem import Problem

MESHED = "no tree explains the readings, so the grid is meshed or a hidden bus injects"
# The χ² by which a confident branch beats each other place for it.
_LEAST_MARGIN = 12.0
_LARGEST_RELATIVE_MISFIT = 1.3
_WORST_METER = 0.03


@dataclass(frozen=True)
class Radial:
    """The whole grid as the meters see it, its known branches included.

    Attributes:
        profile: The voltage at no load over the root's, at each metered node; NaN elsewhere.
        roots: The node that supplies each island.
        strength: The evidence for the best-proved junction, over the least that keeps one.
        only_stars: Each junction joins just three metered nodes, as a triangle would too.
        rivalled: A grid with small loops and no junction explains the readings better.
    """

    branches: Branches
    profile: Array
    roots: Array
    strength: float
    only_stars: bool
    rivalled: bool


def radial_grid(problem: Problem, find_tree: Callable[[Impedances], Tree]) -> Radial:
    """One tree per source. `problem` must be unrotated."""
    phasors = Phasors.of(problem).without_wild_steps()
    if has_no_tree_triples(phasors):
        raise Unsuitable(MESHED)
    parts, strengths, only_stars, rivalled = [], [0.0], True, False
    profile, size = np.full(problem.size, np.nan, complex), problem.size
    stated = problem.noise
    most_noise = math.hypot(*stated) if stated and any(stated) else _WORST_METER
    for columns in islands(phasors.voltage, phasors.current, phasors.roots):
        problem.tick("joining buses by their distances")
        if len(columns) < 2:
            continue
        data = Impedances.of(phasors.voltage[:, columns], phasors.current[:, columns], most_noise)
        tree = _checked(data, find_tree(data))
        rivalled |= mesh_fits_better(data, tree)
        junctions = np.arange(tree.n_observed, tree.size)
        node = np.r_[phasors.nodes[columns], size + np.arange(len(junctions))]
        size += len(junctions)
        profile[node[: tree.n_observed]] = data.profile
        parts.append((node[tree.pairs], tree.length, tree.std, _confident(data, tree)))
        for junction in junctions:
            own = (tree.pairs == junction).any(axis=1)
            strengths.append(tree.evidence[own].min() / least_evidence(tree.n_observed))
            only_stars &= own.sum() == 3 and (tree.pairs[own].min(axis=1) < tree.n_observed).all()
    if not parts:
        raise Unsuitable("only sources are metered")
    branches = Branches(*map(np.concatenate, zip(*parts, strict=True)))
    branches = _with_true_lengths(problem, branches, profile, size)
    return Radial(
        branches, profile, phasors.nodes[phasors.roots], max(strengths), only_stars, rivalled
    )


def _checked(data: Impedances, tree: Tree) -> Tree:
    """The tree, if it fits and is physical, with error bars widened by any misfit."""
    price, (square, freedom) = least_evidence(tree.n_observed), misfit(data, tree)
    excess = square / max(freedom, 1)
    if square > _LARGEST_RELATIVE_MISFIT * freedom + 5 * np.sqrt(2 * freedom) + price:
        raise Unsuitable(MESHED)
    # There are about as many loops to try as the square of the number of edges.
    if loop_evidence(data, tree) > 2.5 * price * max(excess if freedom > 20 else 1, 1):
        raise Unsuitable(MESHED)
    negative = np.minimum(tree.length.real, tree.length.imag) / tree.std < -np.sqrt(2 * price)
    # A tap or charging turns a length a little, which may take a pure reactance below zero.
    turned = abs(np.angle(tree.length) - np.pi / 4) > np.pi / 4 + 0.1
    if (negative & turned & (tree.pairs.max(axis=1) >= tree.n_observed)).any():
        raise Unsuitable(MESHED)
    return replace(tree, std=tree.std * np.sqrt(max(excess if freedom > 20 else 1, 1)))


def _confident(data: Impedances, tree: Tree) -> Array:
    """Edges that differ clearly from zero, cannot hang elsewhere, and have distinct ends."""
    price = least_evidence(tree.n_observed)
    margins, blurred = placement_margins(data, tree)
    idle = np.r_[~data.injects, np.zeros(tree.size - tree.n_observed, bool)]
    # A bus without current at the place of one with current is a dead end of that one.
    dead_end = np.isinf(tree.std) & ~idle[tree.parent]
    blurred[tree.pairs[(tree.evidence < price) & ~dead_end]] = True
    sure = (tree.evidence > price + _LEAST_MARGIN) & (margins > _LEAST_MARGIN)
    return sure & ~blurred[tree.pairs].any(axis=1)


def _with_true_lengths(problem: Problem, found: Branches, profile: Array, size: int) -> Branches:
    """Undoes the scaling by the profile. A junction's is interpolated within its voltage level."""
    vague = np.isinf(found.std)
    shortest = abs(found.impedance[~vague]).min()
    found = replace(found, impedance=np.where(vague, shortest * (1 + 1j) / 2, found.impedance))
    level = inherited(found, np.r_[problem.vn_kv, np.full(size - problem.size, np.nan)])
    weights = np.where(np.equal(*level[found.pairs.T]), 1, 1e-9) / found.impedance
    matrix = laplacian(found.pairs, weights, size)
    inverse = np.r_[1 / np.where(np.isnan(profile), 1, profile), np.zeros(size - problem.size)]
    if size > problem.size:
        inner = sp.csc_array(matrix[problem.size :][:, problem.size :])
        inverse[problem.size :] = spsolve(inner, -(matrix @ inverse)[problem.size :])
    scale = 1 / inverse[found.pairs].prod(axis=1)
    return replace(found, impedance=found.impedance * scale, std=found.std * abs(scale))
