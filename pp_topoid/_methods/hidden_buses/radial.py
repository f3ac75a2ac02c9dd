"""From phasors to a radial grid with junctions, or to the reason why there is none."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pp_topoid._methods.arrays import Array, laplacian
from pp_topoid._methods.distance_tree import Tree, least_evidence
from pp_topoid._methods.hidden_buses.loops import loop_evidence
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
class Island:
    """What one source supplies, as the meters see it: known branches are part of the tree.

    Attributes:
        nodes: The problem's node for each observed node of the tree.
    """

    nodes: Array
    data: Impedances
    tree: Tree

    @property
    def junctions(self) -> Array:
        return np.arange(self.tree.n_observed, self.tree.size)

    @property
    def strength(self) -> float:
        """The evidence for the best-proved junction, over the least that keeps one."""
        weakest = np.full(self.tree.size, np.inf)
        np.minimum.at(weakest, self.tree.pairs, self.tree.evidence[:, None])
        return weakest[self.junctions].max(initial=0) / least_evidence(self.tree.n_observed)

    @property
    def only_stars(self) -> bool:
        """Whether each junction joins just three metered nodes, as a triangle would too."""
        degree = np.bincount(self.tree.pairs.ravel())[self.junctions]
        return bool((degree == 3).all() and self.tree.pairs.min(axis=1).max() < len(self.nodes))


def best_trees(problem: Problem, find_tree: Callable[[Impedances], Tree]) -> list[Island]:
    """One tree per source, not yet checked. `problem` must be unrotated."""
    phasors = Phasors.of(problem).without_wild_steps()
    if has_no_tree_triples(phasors):
        raise Unsuitable(MESHED)
    stated, found = problem.noise, []
    most_noise = math.hypot(*stated) if stated and any(stated) else _WORST_METER
    for columns in islands(phasors.voltage, phasors.current, phasors.roots):
        problem.tick("joining buses by their distances")
        if len(columns) > 1:
            voltage, current = phasors.voltage[:, columns], phasors.current[:, columns]
            data = Impedances.of(voltage, current, most_noise).calibrated()
            found.append(Island(phasors.nodes[columns], data, find_tree(data)))
    if not found:
        raise Unsuitable("only sources are metered")
    return found


def checked_branches(problem: Problem, found: list[Island]) -> Branches:
    """The edges of all trees over the problem's nodes, if the trees explain the readings."""
    parts, profile, size = [], np.ones(problem.size, complex), problem.size
    for island in found:
        tree = _checked(island.data, island.tree)
        node = np.r_[island.nodes, size + np.arange(len(island.junctions))]
        size += len(island.junctions)
        profile[island.nodes] = island.data.profile
        parts.append((node[tree.pairs], tree.length, tree.std, _confident(island.data, tree)))
    pairs, length, std, confident = map(np.concatenate, zip(*parts, strict=True))
    return _with_true_lengths(problem, Branches(pairs, length, std, confident), profile, size)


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
    inverse = np.r_[1 / profile, np.zeros(size - problem.size)]
    if size > problem.size:
        inner = sp.csc_array(matrix[problem.size :][:, problem.size :])
        inverse[problem.size :] = spsolve(inner, -(matrix @ inverse)[problem.size :])
    scale = 1 / inverse[found.pairs].prod(axis=1)
    return replace(found, impedance=found.impedance * scale, std=found.std * abs(scale))
