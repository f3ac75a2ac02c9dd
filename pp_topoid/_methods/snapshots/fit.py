"""Decides whether a guess at a node's neighbours is proven."""

import math
from dataclasses import dataclass

import numpy as np

from pp_topoid._methods.arrays import Array, thin_svd
from pp_topoid._methods.snapshots.ledger import PROBES
from pp_topoid._methods.snapshots.view import MARGIN, View


@dataclass(frozen=True)
class Fit:
    """Branches from one node that satisfy its equation within the reading errors.

    Attributes:
        errors: Branches by draws: the simulated errors of the susceptances.
        basis: An orthonormal basis of the branches' angle differences.
        inverse: Turns a vector into its coordinates along those differences.
        tolerance: The largest residual that reading errors would explain.
    """

    row: int
    nodes: Array
    susceptance: Array
    errors: Array
    basis: Array
    inverse: Array
    residual: float
    tolerance: float

    @property
    def weakest(self) -> float:
        """The least that the residual would be without one of the branches."""
        return float((abs(self.susceptance) / np.sqrt((self.inverse**2).sum(axis=1))).min())


def fitted(view: View, row: int, nodes: Array) -> Fit | None:
    """The fit on `nodes`, less those whose susceptance is not clearly nonzero; None if it fails."""
    rest = view.rest[row]
    while 0 < len(nodes) <= view.rank:
        basis, values, right = thin_svd(view.drops(row, nodes))
        if values[-1] <= view.blur:
            nodes = np.delete(nodes, abs(right[-1]).argmax())
            continue
        inverse = (right.T / values) @ basis.T
        susceptance = inverse @ rest
        strength = float(abs(susceptance).sum())
        errors = view.simulated_errors(row, strength)
        residual = _norm(rest - basis @ (basis.T @ rest))
        expected = _norm(errors - basis @ (basis.T @ errors)) / math.sqrt(PROBES)
        tolerance = MARGIN * expected + 1e-14 * _norm(rest)
        if residual > tolerance:
            return None
        errors = inverse @ errors
        clarity = abs(susceptance) / np.sqrt((errors**2).sum(axis=1) / PROBES)
        if clarity.min() > MARGIN:
            if not view.explains_outside(row, strength):
                return None
            return Fit(row, nodes, susceptance, errors, basis, inverse, residual, tolerance)
        # Two similar nodes blur each other, so the doubtful go in halves, not all at once.
        doubtful = int((clarity <= MARGIN).sum())
        nodes = nodes[np.argsort(clarity)[(doubtful + 1) // 2 :]]
    return None


def log_chance(view: View, fit: Fit, candidates: int) -> float:
    """The logarithm of how many wrong sets of neighbours would fit this well by chance.

    A random vector lies within a fraction ε of a subspace with probability about ε to the power
    of the dimensions to spare. That is asked of the whole set, and of its weakest member.
    """
    count = len(fit.nodes)
    spare = view.rank - count
    residual = max(fit.residual, 1e-3 * fit.tolerance)
    sets = math.log(math.comb(max(candidates, count), count))
    whole = sets + spare * math.log(residual / _norm(view.rest[fit.row]))
    return max(whole, math.log(candidates) + spare * math.log(residual / fit.weakest))


def rivals(view: View, fit: Fit, candidates: Array) -> tuple[Array, Array]:
    """The other nodes that could stand in for a fitted one, and a mask of those they could oust.

    Such a node's angle difference lies in the span of the fitted ones. That does not happen by
    chance, but it does where buses inject nothing or loads move in proportion.
    """
    row, basis = fit.row, fit.basis
    if len(fit.nodes) < view.rank:
        # A direction at right angles to the span, in the fewest coordinates that have one.
        probe = np.linalg.svd(basis[: len(fit.nodes) + 1])[0][:, -1]
        # Whitened points are less than 2 apart, which bounds the exact test below.
        bound = 2 * fit.tolerance / fit.weakest + view.blur * (1 + 2 * abs(fit.inverse).sum())
        candidates = candidates[abs(view.along(row, candidates, probe)) <= bound]
    others = np.array(sorted(set(candidates.tolist()) - set(fit.nodes.tolist())), np.int64)
    if not len(others):
        return others, np.zeros(len(fit.nodes), bool)
    drops = view.drops(row, others)
    coordinates = abs(fit.inverse @ drops)
    off = np.linalg.norm(drops - basis @ (basis.T @ drops), axis=0)
    blur = view.blur * (1 + coordinates.sum(axis=0))
    swapped = fit.tolerance * (coordinates / abs(fit.susceptance)[:, None]).max(axis=0)
    inside = (off <= np.maximum(blur, swapped)) & (np.linalg.norm(drops, axis=0) > view.blur)
    doubt = np.outer(np.linalg.norm(fit.inverse, axis=1), np.maximum(blur, off))
    contested = (coordinates > doubt)[:, inside].sum(axis=1) > 0
    return others[inside], contested


def is_disputed(view: View, fit: Fit) -> bool:
    """Whether a partner could close its own equation with the same branch at another value.

    Only one of the two can be right. It takes a source and a load that move in proportion.
    """
    for node, value in zip(fit.nodes.tolist(), fit.susceptance.tolist(), strict=True):
        drop, rest = view.points[node] - view.points[fit.row], view.rest[node]
        match, length = drop @ rest, drop @ drop
        own = match / length
        if view.rank == 1 or match * own <= 0.999 * (rest @ rest) or own <= 0:
            continue
        if abs(own / value - 1) > 1e-6 and view.readable[node]:
            theirs = fitted(view, node, np.array([fit.row]))
            if theirs is not None and abs(own - value) * math.sqrt(length) > (
                MARGIN * (theirs.tolerance + fit.tolerance)
            ):
                return True
    return False


def _norm(values: Array) -> float:
    return math.sqrt(np.vdot(values, values))
