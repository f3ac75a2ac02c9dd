"""The tree that explains an impedance matrix best.

With P the matrix of the edges above each node, a tree has the shared paths P diag(z) Pᵀ. They
are linear in the lengths z, so generalised least squares fits z with error bars in closed form,
and gives a score test for each further edge that would split a node.
"""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.distance_tree import Tree, contracted, from_shared_paths, least_evidence
from pp_topoid._methods.hidden_buses.regression import Impedances
from pp_topoid._methods.hidden_buses.term_fit import TermFit, chi_square

_CAUTIONS = (3.0, 6.0, 1.5)
_MOST_FOR_FULL_FITS = 100
_MOST_ROUNDS = 20
_LEAST_GAIN = 1.0


def best_tree(data: Impedances) -> Tree:
    """The best of a few greedy starts, each improved by local moves."""
    fit, price = partial(fitted_lengths, data), least_evidence(len(data.shared))
    best: list[tuple[float, Tree]] = []
    for caution in _CAUTIONS:
        # On a large grid the cheap fit of independent errors contracts first; splits mend it.
        cheap = len(data.shared) > _MOST_FOR_FULL_FITS * (3 if best else 1)
        tree = from_shared_paths(data.shared, data.std, None if cheap else fit, caution=caution)
        tree = _climbed(data, contracted(tree, fit))
        square, freedom = misfit(data, tree)
        best.append((square + price * tree.size, tree))
        # Starts differ only where the noise blurs some edge.
        clear = tree.evidence[np.isfinite(tree.std)].min() > 3 * price
        fits = square < 1.05 * freedom + 4 * np.sqrt(2 * freedom)
        if fits and (clear or tree.size == tree.n_observed):
            break
    return min(best, key=lambda each: each[0])[1]


def _climbed(data: Impedances, tree: Tree) -> Tree:
    seen = set()
    for _ in range(_MOST_ROUNDS):
        shape = frozenset(path.tobytes() for path in tree.paths[: tree.n_observed].T)
        if shape in seen or (wider := _improved(data, tree)) is None:
            break
        seen.add(shape)
        tree = contracted(wider, partial(fitted_lengths, data))
    return tree


def fitted_lengths(data: Impedances, tree: Tree) -> tuple[Array, Array]:
    solution = TermFit.of_tree(data, tree)
    variance = solution.covariance.diagonal().real / 2
    return solution.values, np.sqrt(np.where(variance > 0, variance, np.inf))


def misfit(data: Impedances, tree: Tree) -> tuple[float, int]:
    """The χ² of what the tree leaves unexplained, and its degrees of freedom."""
    solution = TermFit.of_tree(data, tree)
    freedom = (tree.n_observed - 1) * int(data.injects.sum()) - int(np.isfinite(tree.std).sum())
    return chi_square(data, solution.error), 2 * freedom


def placement_margins(data: Impedances, tree: Tree) -> tuple[Array, Array]:
    """For each edge, the least χ² lost by hanging it on a neighbour of its upper end; and for each
    node, whether it may be two: the data hint so, or would not show an edge of ordinary length."""
    margins, blurred = np.full(tree.size - 1, np.inf), np.zeros(tree.size, bool)
    ordinary = np.quantile(abs(tree.length[np.isfinite(tree.std)]), 0.25)
    price = least_evidence(tree.n_observed)
    for move in _moves(data, tree):
        if move.onto is not None:
            edge = move.children[0] - 1
            margins[edge] = min(margins[edge], -move.gain)
        else:
            blurred[move.node] |= 0 < 2 * move.information * ordinary**2 < price
            blurred[move.node] |= move.gain > -price / 2
    return margins, blurred


class _Move(NamedTuple):
    """Takes children off their node: `onto` another one, or else onto a new junction."""

    node: int
    children: tuple[int, ...]
    onto: int | None = None
    junction_above: bool = False
    gain: float = 0.0
    information: float = 0.0


def _improved(data: Impedances, tree: Tree) -> Tree | None:
    """The tree after the best moves that do not touch each other, or None if none pays."""
    parent, touched = [-1, *tree.parent.tolist()], set[int | None]()
    paying = [move for move in _moves(data, tree) if move.gain > _LEAST_GAIN]
    for node, children, onto, above, *_ in sorted(paying, key=lambda move: -move.gain):
        if touched & (nodes := {node, *children, node if onto is None else onto}):
            continue
        touched |= nodes
        if onto is None:
            onto = len(parent)
            parent.append(parent[node] if above else node)
        for each in (*children, node) if above else children:
            parent[each] = onto
    if not touched:
        return None
    return Tree(tree.n_observed, np.array(parent[1:]), *np.ones((2, len(parent) - 1)))


def _moves(data: Impedances, tree: Tree) -> list[_Move]:
    """Each split of a node, and each shift of a child by one edge, with the χ² that it gains.

    A shift is a split that makes an old edge redundant, so both come from one score test.
    """
    splits, terms = _splits(tree)
    if not splits:
        return []
    solution = TermFit.of_tree(data, tree)
    coefficient, information, effect = solution.gains(terms)
    gain = 2 * information * abs(coefficient) ** 2
    physical = 2 * information * (coefficient.real.clip(0) ** 2 + coefficient.imag.clip(0) ** 2)
    price = least_evidence(tree.n_observed)
    moves = []
    for index, split in enumerate(splits):
        node, children = split.node, split.children
        moves.append(split._replace(gain=physical[index] - price, information=information[index]))
        if not split.junction_above:
            shifts = [(child, other, other) for child, other in (children, children[::-1])]
        else:
            shifts = [(children[0], int(tree.parent[node - 1]), node)] * (len(children) == 1)
        for child, onto, lower_end in shifts:
            edge = lower_end - 1
            if not solution.covariance[edge, edge] or not information[index]:
                continue
            length = solution.values[edge] - effect[edge, index] * coefficient[index]
            variance = solution.covariance[edge, edge].real
            variance += abs(effect[edge, index]) ** 2 / information[index]
            moves.append(
                _Move(node, (child,), onto, gain=gain[index] - 2 * abs(length) ** 2 / variance)
            )
    return moves


def _splits(tree: Tree) -> tuple[list[_Move], Array]:
    """The moves onto a new junction, and for each the observed nodes beyond the new edge."""
    below = np.c_[np.ones(tree.n_observed), tree.paths[: tree.n_observed]]
    moves, terms = [], []
    for node in np.unique(tree.parent).tolist():
        children = (1 + np.flatnonzero(tree.parent == node)).tolist()
        observed = node < tree.n_observed
        if not observed and len(children) < 3:
            continue
        groups: list[tuple[int, ...]] = [(child,) for child in children if node]
        if node and observed and len(children) > 1:
            groups.append(tuple(children))
        for group in groups:
            moves.append(_Move(node, group, junction_above=True))
            terms.append(below[:, node] - below[:, group].sum(axis=1))
        for pair in combinations(children, 2):
            moves.append(_Move(node, pair))
            terms.append(below[:, pair].sum(axis=1))
    return moves, np.transpose(terms)
