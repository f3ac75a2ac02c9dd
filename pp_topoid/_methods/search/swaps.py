"""What it would cost to exchange one branch for another, all other values refitted."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.blocks import adjoint, inverse, statistic, times
from pp_topoid._methods.search.quadratic import Active, Candidates

_CHUNK_ENTRIES = 1_000_000
_RIVALS_PER_BRANCH = 8


class Swap(NamedTuple):
    """The predicted change of the cost, a position among the terms and one among the candidates."""

    change: float
    dropped: int
    added: int


class Exchanges:
    def __init__(self, active: Active, candidates: Candidates) -> None:
        self.active, self.candidates, self.fit = active, candidates, active.fit
        self.branches = np.flatnonzero(self.fit.is_branch)
        self.last_island = self.fit.model.layout.islands(self.fit.pairs).max()
        self._islands_without: dict[int, Array] = {}

    def below(self, limit: float) -> list[Swap]:
        """The exchanges that change the cost by less than `limit`, best first."""
        offers = np.flatnonzero(tm.is_branch(self.candidates.terms))
        length = max(1, _CHUNK_ENTRIES // (len(self.fit.terms) * self.active.width**2))
        chunks = (offers[start : start + length] for start in range(0, len(offers), length))
        return sorted(swap for chunk in chunks for swap in self._among(chunk, limit))

    def _among(self, offers: Array, limit: float) -> Iterator[Swap]:
        active, fit, width = self.active, self.fit, self.active.width
        response = self._response(offers)
        blocks, gradient = self.candidates.blocks[offers], self.candidates.gradient[offers]
        freedom = inverse(blocks)
        step, gain = times(freedom, gradient), statistic(gradient, blocks)
        # Each branch's value and covariance once each offer has been added.
        moved = response[self.branches]
        value = active.optimum[self.branches, None] - times(moved, step)
        spread = active.blocks[self.branches, None] + times(times(moved, freedom), adjoint(moved))
        loss = statistic(value, spread)
        # An offer that takes over nothing of the branch's job is no exchange for it.
        helps = loss < 0.7 * active.significance[self.branches, None]
        row, column = np.nonzero(helps & (loss - gain < limit))
        if not len(row):
            return
        term, moved = self.branches[row], moved[row, column]
        force = times(inverse(spread[row, column]), value[row, column])
        new = step[column] + times(freedom[column], times(adjoint(moved), force))
        stiffness = blocks[column] + times(
            times(adjoint(moved), inverse(active.blocks[term])), moved
        )
        admittance = fit.unpacked(new.ravel())
        change = self._true_loss(term, offers[column], loss[row, column], admittance, stiffness)
        # Next to the branch, the other branches adjust so much that the correction overshoots.
        ends, near = fit.terms[term, :2], self.candidates.terms[offers[column], :2]
        local = np.all(self._adjacent[ends[:, :, None], near[:, None]].any(axis=1), axis=1)
        change = np.where(local, loss[row, column], change) - gain[column]

        tried = np.zeros(len(fit.terms), int)
        for each in np.argsort(change)[: np.count_nonzero(change < limit)]:
            dropped, added = int(term[each]), int(offers[column[each]])
            tried[dropped] += 1
            if tried[dropped] > _RIVALS_PER_BRANCH:
                continue
            shift = active.covariance[:, dropped * width : (dropped + 1) * width] @ force[each]
            shift += response[:, column[each]].reshape(-1, width) @ new[each]
            values = fit.unpacked(active.optimum.ravel() - shift.ravel())
            if self._is_a_grid(dropped, added, values, admittance[each]):
                yield Swap(float(change[each]), dropped, added)

    def _response(self, offers: Array) -> Array:
        """H_aa⁻¹ H_ac as terms by offers by width by width."""
        width = self.active.width
        part = self.candidates.whitened[:, (offers[:, None] * width + np.arange(width)).ravel()]
        response = solve_triangular(
            self.fit.factor, part, lower=True, trans="C", check_finite=False
        )
        return response.reshape(len(self.fit.terms), width, -1, width).swapaxes(1, 2)

    def _true_loss(
        self, dropped: Array, added: Array, loss: Array, new: Array, stiffness: Array
    ) -> Array:
        """Corrects the expansion, in which a faint new branch seems to bring little noise.

        The weights follow the matrix: the loss is divided by |D|², where D = det(1 + δκ) over the
        two branches. D is linear in the new admittance and the loss quadratic, so the minimum of
        their ratio has a closed form.
        """
        old = self.fit.values[dropped]
        one, other = self.fit.terms[dropped, :2], self.candidates.terms[added, :2]
        mutual = -0.5 * tm.paired(self._leverages, one, other)
        alone = 1 - old * self._leverages[*one.T]
        slope = alone * self._leverages[*other.T] + old * mutual**2
        curvature = np.trace(stiffness, axis1=1, axis2=2).real / self.active.width
        ease = abs(alone + slope * new) ** 2 / (loss + 1e-9) + abs(slope) ** 2 / curvature
        return np.maximum(loss, 1 / (ease + 1e-300))

    @cached_property
    def _adjacent(self) -> Array:
        adjacent = np.eye(self.fit.model.layout.size, dtype=bool)
        adjacent[*self.fit.pairs.T] = True
        return adjacent | adjacent.T

    @cached_property
    def _leverages(self) -> Array:
        size = self.fit.model.layout.size
        upper = np.triu_indices(size, 1)
        values = self.fit.point.leverage(tm.branch_terms(np.column_stack(upper)))
        matrix = np.zeros((size, size), values.dtype)
        matrix[upper] = values
        return matrix + matrix.T

    def _is_a_grid(self, dropped: int, added: int, values: Array, new: complex) -> bool:
        """Refuses exchanges that split the grid, or trade an idle node's star for a mesh."""
        fit = self.fit
        layout, kept = fit.model.layout, fit.is_branch.copy()
        kept[dropped] = False
        pairs = np.r_[fit.terms[kept, :2], self.candidates.terms[[added], :2]]
        strength = tm.node_sums(pairs, abs(np.append(values[kept], new)), layout.size)
        ends = fit.terms[dropped, :2]
        faded = layout.idle[ends] & (strength[ends] < 0.02 * fit.strength[ends])
        if dropped not in self._islands_without:
            self._islands_without[dropped] = layout.islands(pairs[:-1])
        island = self._islands_without[dropped]
        whole = island.max() - (island[pairs[-1, 0]] != island[pairs[-1, 1]]) <= self.last_island
        return bool(whole and not faded.any())
