"""Trades a mesh around idle nodes back for their stars.

If the nodes C inject nothing, Y + Y[:, C] M Y[C, :] fits exactly as well as Y for any symmetric M.
The sparsest of these matrices differs from a denser one in many branches at once, so no single
move leads there. It is found by algebra instead: M is chosen to cancel some entries, and is right
if more entries vanish than were asked to.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space

from pp_topoid._methods.arrays import Array, components
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.fit import Fit

_LARGEST_CLUSTER = 8
_LARGEST_BLOCK = 40
_DRAWS = 24
# An entry has vanished if this share of what was summed is left.
_CANCELLED = 0.02
# Cutting a node off is sparse too, but no answer.
_LEAST_STRENGTH = 0.3


def restarred(fit: Fit, seen: set[bytes]) -> Iterator[Fit]:
    """Other fits of about the same cost and no more branches.

    `seen` holds the wirings that were looked at before.
    """
    layout = fit.model.layout
    idle = layout.lone.copy()
    idle[fit.terms[tm.is_skew(fit.terms), 2:]] = False
    if not idle.any() or fit.is_radial:
        return
    symmetric = ~tm.is_skew(fit.terms)
    terms, values = fit.terms[symmetric], fit.values[symmetric]
    matrix = sp.csr_array(tm.assemble(terms, values, layout.size, dense=False))
    for inner in _windows(fit.pairs, idle):
        nodes = np.r_[inner, np.setdiff1d(matrix[inner].indices, inner)]
        block = matrix[nodes][:, nodes].toarray()
        name = nodes.tobytes() + (block != 0).tobytes()
        has_loop = np.count_nonzero(np.triu(block, 1)) >= len(nodes)
        if name not in seen and has_loop and len(nodes) <= _LARGEST_BLOCK:
            seen.add(name)
            family = _Family(block, len(inner), layout.allowed[np.ix_(nodes, nodes)])
            if (change := family.sparsest_change()) is not None:
                yield _changed(fit, nodes, block, change)


def _windows(pairs: Array, idle: Array) -> Iterator[Array]:
    """Single idle nodes, adjacent ones, each with its idle neighbours, and small clusters."""
    inside, nodes = pairs[idle[pairs].all(axis=1)], np.flatnonzero(idle)
    cluster = components(inside, len(idle))
    yield from nodes[:, None]
    yield from inside
    for node in np.unique(inside):
        around = np.unique(inside[(inside == node).any(axis=1)])
        for members in (around, np.flatnonzero(cluster == cluster[node])):
            if 2 < len(members) <= _LARGEST_CLUSTER:
                yield members


@dataclass(frozen=True)
class _Family:
    """A block of the matrix whose first `count` nodes are idle, with all their neighbours."""

    block: Array
    count: int
    allowed: Array

    def sparsest_change(self) -> Array | None:
        upper = np.triu_indices(len(self.block), 1)
        present, in_mesh = self.block[upper], upper[0] >= self.count
        directions = self._directions()
        # With several nodes there are too many choices, unless the mesh gains no new branch.
        fixed = ~self.allowed[upper] | (in_mesh & (present == 0) & (self.count > 1))
        if (binding := _unit_rows(directions[upper][fixed])).any():
            directions = directions @ null_space(binding, rcond=1e-9)
        effects = directions[upper] * ~fixed[:, None]
        scale = np.linalg.norm(self._directions()[upper], axis=1)
        movable = np.flatnonzero(np.linalg.norm(effects, axis=1) > 1e-9 * scale)
        if not len(movable):
            return None

        best, fewest = None, np.count_nonzero(present) + 0.5
        rng = np.random.default_rng(0)
        for _ in range(min(_DRAWS, 2 * len(movable) * effects.shape[1])):
            order = movable[np.argsort(rng.random(len(movable)) - in_mesh[movable] * rng.random())]
            step = _cancelling(effects[order], present[order])
            summed = abs(present) + abs(effects) @ abs(step)
            left = abs(present + effects @ step) / np.maximum(summed, 1e-9 * summed.max() + 1e-300)
            gone, change = left < _CANCELLED, directions @ step
            growth = abs(1 + change.diagonal()[: self.count] / self.block.diagonal()[: self.count])
            if growth.min() < _LEAST_STRENGTH or (gone == (present == 0)).all():
                continue
            # Of equally sparse members, the one whose idle nodes are most strongly connected.
            count = (left / (left + _CANCELLED)).sum() - 0.1 * np.tanh(np.log(growth).sum())
            if count < fewest:
                best = _without(self.block, change, (upper[0][gone], upper[1][gone]))
                fewest = count
        return best

    def _directions(self) -> Array:
        """The block's change for each entry of M, along the last axis."""
        rows = _unit_rows(self.block[: self.count])
        first, second = np.triu_indices(self.count)
        products = np.einsum("pi,pj->ijp", rows[first], rows[second])
        return products + products.swapaxes(0, 1)


def _unit_rows(rows: Array) -> Array:
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + np.finfo(float).tiny)


def _cancelling(effects: Array, present: Array) -> Array:
    """The step that cancels the first entries, as many as it has freedom for."""
    left, chosen = _unit_rows(effects), []
    while (independent := np.linalg.norm(left, axis=1) > 1e-7).any():
        chosen.append(row := int(np.argmax(independent)))
        axis = _unit_rows(left[[row]])
        left = left - (left @ axis.conj().T) @ axis
    return np.linalg.lstsq(effects[chosen], -present[chosen], rcond=None)[0]


def _without(block: Array, change: Array, gone: tuple[Array, ...]) -> Array:
    """The change that also removes what is left of the branches `gone`, and keeps the shunts."""
    rest = np.zeros_like(change)
    rest[gone] = (block + change)[gone]
    rest += rest.T
    total = change - rest + np.diag(rest.sum(axis=1))
    total[gone] = total[gone[::-1]] = -block[gone]
    return total


def _changed(fit: Fit, nodes: Array, block: Array, change: Array) -> Fit:
    inside = np.isin(fit.terms[:, :2], nodes).all(axis=1) & fit.is_branch
    local = np.argwhere(np.triu(block + change, 1))
    values, shunts = fit.values.copy(), np.zeros(fit.model.layout.size, change.dtype)
    shunts[nodes] = change.sum(axis=1)
    values[tm.is_shunt(fit.terms)] += shunts[fit.terms[tm.is_shunt(fit.terms), 0]]
    terms = np.r_[fit.terms[~inside], tm.branch_terms(nodes[local])]
    values = np.r_[values[~inside], -(block + change)[*local.T]]
    # A phase shift goes with its branch.
    kept = ~tm.is_skew(terms) | np.isin(tm.keys(terms) + 1, tm.keys(terms))
    return replace(fit, terms=terms[kept], values=values[kept])
