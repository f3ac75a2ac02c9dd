"""What adding, dropping or exchanging terms would cost, all other values refitted.

These are the score and Wald tests of the Gauss-Newton expansion. They rank the moves; the search
then tries the best ones on the real likelihood.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, get_lapack_funcs, solve_triangular

from pp_topoid._methods.arrays import Array, components
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.fit import Fit

_CHUNK_ENTRIES = 1_000_000
_RIVALS_PER_BRANCH = 12


class Swap(NamedTuple):
    change: float
    dropped: int
    added: int


def covariance_of(fit: Fit) -> Array:
    """The inverse of the information."""
    lower = get_lapack_funcs("potri", (fit.factor,))(fit.factor, lower=True)[0]
    return lower + np.tril(lower, -1).conj().T


class Active:
    """The terms in the model."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.width = fit, fit.model.width
        self.covariance = covariance_of(fit)
        self.blocks = _diagonal_blocks(self.covariance, self.width)
        self.optimum = (fit.packed(fit.values) + self.covariance @ fit.gradient).reshape(
            -1, self.width, 1
        )

    @cached_property
    def significance(self) -> Array:
        """The Wald statistic of each value, which to first order is also that of its inverse."""
        return _statistic(self.optimum, self.blocks)

    @cached_property
    def rounding(self) -> Array:
        """How much of each statistic may be rounding error; it matters on exact data."""
        own = self.fit.point.own_information(self.fit.terms)[:, 0, 0].real
        return 2e-13 * own * abs(self.fit.values) ** 2 * (self.fit.cost < 0.1 * self.fit.freedom)

    @cached_property
    def indispensability(self) -> Array:
        """The factor by which dropping a branch costs more than its Wald statistic says.

        A branch too short to measure has an insignificant admittance, but it still carries current.
        """
        fit = self.fit
        slack = abs(1 - fit.values * fit.point.leverage(fit.terms) * fit.is_branch)
        return np.maximum(slack, 1e-8) ** -2.0

    def would_fade(self, term: int) -> bool:
        return self._fades(self._sweep(), term, self.fit.is_branch)

    def _sweep(self) -> "_Sweep":
        def column(term: int) -> Array:
            return self.covariance[:, term * self.width : (term + 1) * self.width]

        return _Sweep(self.optimum, self.blocks, column)

    def _fades(self, sweep: "_Sweep", term: int, branches: Array) -> bool:
        """Whether an idle end of the term, or its idle cluster, would trade its star for a mesh."""
        fit = self.fit
        ends = [node for node in fit.terms[term, 2:] if fit.model.layout.idle[node]]
        if not ends:
            return False
        before, after = (
            abs(fit.unpacked(each.ravel())) for each in (sweep.vector, sweep.vector_after(term))
        )
        others = branches & (np.arange(len(branches)) != term)
        inside = fit.model.layout.idle[fit.terms[:, :2]] & others[:, None]
        cluster = components(fit.terms[inside.all(axis=1), :2], fit.model.layout.size)
        for node in ends:
            for members in (fit.terms[:, :2] == node, cluster[fit.terms[:, :2]] == cluster[node]):
                star = others & (members.sum(axis=1) == 1)
                if after[star].sum() < 0.3 * before[star].sum():
                    return True
        return False

    def dispensable(self, prices: Array) -> list[int]:
        """Backward elimination: terms, one by one, whose loss costs less than their price."""
        fit, sweep = self.fit, self._sweep()
        open_, kept = ~tm.is_shunt(fit.terms), fit.is_branch.copy()
        stranded = fit.model.layout.stranded(fit.pairs).sum()
        dropped = []
        while open_.any():
            share = np.where(open_, sweep.statistics() * self.indispensability / prices, np.inf)
            term = int(np.argmin(share))
            if share[term] >= 1:
                break
            open_[term] = kept[term] = False
            if self._fades(sweep, term, kept) or (
                fit.model.layout.idle[fit.terms[term, 2:]].any()
                and fit.model.layout.stranded(fit.terms[kept, :2]).sum() > stranded
            ):
                kept[term] = fit.is_branch[term]
            else:
                sweep.pivot(term)
                dropped.append(term)
        return dropped


class Candidates:
    """Terms outside the model."""

    def __init__(self, fit: Fit, terms: Array) -> None:
        self.fit, self.terms, self.width = fit, terms, fit.model.width
        cross = fit.point.information(fit.terms, terms)
        self.whitened = _solve_lower(fit.factor, cross)
        explained = self.whitened.reshape(len(cross), len(terms), self.width)
        own = fit.point.own_information(terms)
        ridge = fit.ridge(terms) + 1e-12 * abs(own[:, 0, 0])
        self.blocks = own - np.einsum("kci,kcj->cij", explained.conj(), explained)
        self.blocks += ridge[:, None, None] * np.eye(self.width)
        taken = (_solve_lower(fit.factor, fit.gradient).conj() @ self.whitened).conj()
        self.gradient = (fit.point.gradient(terms) - taken).reshape(-1, self.width, 1)

    def worthwhile(self, price: float, most: int) -> list[int]:
        """Forward selection: terms, one by one, that gain more than their price."""
        fit, width = self.fit, self.width

        def column(term: int) -> Array:
            own = self.whitened[:, term * width : (term + 1) * width]
            raw = fit.point.information(self.terms, self.terms[[term]])
            return raw - (own.conj().T @ self.whitened).conj().T

        sweep, open_ = _Sweep(self.gradient, self.blocks, column), np.ones(len(self.terms), bool)
        chosen: list[int] = []
        least = 0.0
        while len(chosen) < most and open_.any():
            values = fit.unpacked(_times(_inverse(sweep.blocks), sweep.vector).ravel())
            odd = tm.is_branch(self.terms) & ~tm.is_physical(values)
            gains = np.where(open_, sweep.statistics() / np.where(odd, 2, 1), 0)
            term = int(np.argmax(gains))
            # Gains far below the best one are mostly the expansion's own error.
            least = least or max(price, 1e-3 * gains[term])
            if gains[term] <= least:
                break
            open_[term] = False
            sweep.pivot(term)
            chosen.append(term)
        return chosen

    def swaps(self, active: Active, below: float) -> list[Swap]:
        """Exchanges of a branch for a candidate that change the cost by less than `below`."""
        fit, width = self.fit, self.width
        branches = np.flatnonzero(fit.is_branch)
        found: list[Swap] = []
        for chunk, response in self._responses():
            inverse = _inverse(self.blocks[chunk])
            step = _times(inverse, self.gradient[chunk])
            moved = response[branches]
            value = active.optimum[branches, None] - _times(moved, step)
            spread = active.blocks[branches, None] + _times(_times(moved, inverse), _adjoint(moved))
            loss = _statistic(value, spread)
            change = loss - _statistic(self.gradient[chunk], self.blocks[chunk])
            # A candidate that takes over nothing of the branch's job is no exchange for it.
            change[loss > 0.7 * active.significance[branches, None]] = np.inf
            change[:, ~tm.is_branch(self.terms[chunk])] = np.inf
            for row in np.flatnonzero(change.min(axis=1) < below):
                order = np.argsort(change[row])[:_RIVALS_PER_BRANCH]
                for column in order[change[row, order] < below]:
                    term = int(branches[row])
                    force = _times(_inverse(spread[row, column]), value[row, column])
                    new = step[column] + _times(
                        inverse[column], _times(_adjoint(moved[row, column]), force)
                    )
                    values = (
                        active.optimum.ravel()
                        - (
                            active.covariance[:, term * width : (term + 1) * width] @ force
                            + response[:, column].reshape(-1, width) @ new
                        ).ravel()
                    )
                    added = chunk.start + int(column)
                    if self._is_a_grid(
                        term, added, fit.unpacked(values), fit.unpacked(new.ravel())
                    ):
                        found.append(Swap(float(change[row, column]), term, added))
        return sorted(found)

    def _responses(self) -> Iterator[tuple[slice, Array]]:
        """H_aa⁻¹ H_ac in chunks of candidates, as terms by candidates by width by width."""
        count, width = len(self.fit.terms), self.width
        length = max(1, _CHUNK_ENTRIES // (count * width**2))
        for start in range(0, len(self.terms), length):
            part = self.whitened[:, start * width : (start + length) * width]
            response = solve_triangular(
                self.fit.factor, part, lower=True, trans="C", check_finite=False
            )
            yield (
                slice(start, start + length),
                response.reshape(count, width, -1, width).swapaxes(1, 2),
            )

    def _is_a_grid(self, dropped: int, added: int, values: Array, new: Array) -> bool:
        """Refuses exchanges that split the grid, or trade an idle node's star for a mesh."""
        fit = self.fit
        layout, kept = fit.model.layout, fit.is_branch.copy()
        kept[dropped] = False
        pairs = np.r_[fit.terms[kept, :2], self.terms[[added], :2]]
        strength = tm.node_sums(pairs, abs(np.r_[values[kept], new]), layout.size)
        ends = fit.terms[dropped, :2]
        faded = layout.idle[ends] & (strength[ends] < 0.02 * fit.strength[ends])
        return not faded.any() and layout.islands(pairs).max() <= self._last_island

    @cached_property
    def _last_island(self) -> int:
        return self.fit.model.layout.islands(self.fit.pairs).max()


def predicted_step(fit: Fit, kept: Array, added: Array) -> Array:
    """The change of the kept and the added terms' values when the others go to zero."""
    terms = np.r_[fit.terms[kept], added]
    pull = np.r_[(fit.prior_precision(fit.terms) * fit.values)[kept], np.zeros(len(added))]
    gradient = fit.point.gradient(terms) - fit.packed(pull)
    if not kept.all():
        gradient += fit.point.information(terms, fit.terms[~kept]) @ fit.packed(fit.values[~kept])
    return fit.unpacked(cho_solve((fit.factorised(terms), True), gradient, check_finite=False))


class _Sweep:
    """A pivoted Cholesky elimination that keeps the statistics xᴴ M⁻¹ x of all terms current."""

    def __init__(self, vector: Array, blocks: Array, column: Callable[[int], Array]) -> None:
        self.vector, self.blocks, self.column = vector.copy(), blocks.copy(), column
        self.width = blocks.shape[1]
        self.floor = 1e-13 * abs(blocks) * np.eye(self.width)
        self.history = np.zeros((0, len(blocks) * self.width), blocks.dtype)

    def statistics(self) -> Array:
        return _statistic(self.vector, self.blocks)

    def vector_after(self, term: int) -> Array:
        return self._eliminated(term)[0]

    def pivot(self, term: int) -> None:
        self.vector, column = self._eliminated(term)
        self.history = np.r_[self.history, column.reshape(-1, self.width).T]
        self.blocks = self.blocks - _times(column, _adjoint(column)) + self.floor

    def _eliminated(self, term: int) -> tuple[Array, Array]:
        own = slice(term * self.width, (term + 1) * self.width)
        column = self.column(term) - self.history.T @ self.history[:, own].conj()
        root = _inverse(self.blocks[term])
        root = np.sqrt(root) if self.width == 1 else _square_root(root)
        column = (column @ root).reshape(-1, self.width, self.width)
        return self.vector - _times(column, _adjoint(root) @ self.vector[term]), column


def _square_root(block: Array) -> Array:
    scales, axes = np.linalg.eigh(block)
    return axes * np.sqrt(abs(scales))


def _solve_lower(factor: Array, right: Array) -> Array:
    return solve_triangular(factor, right, lower=True, check_finite=False) if len(factor) else right


def _diagonal_blocks(matrix: Array, width: int) -> Array:
    count = len(matrix) // width
    return matrix.reshape(count, width, count, width)[np.arange(count), :, np.arange(count)]


def _times(left: Array, right: Array) -> Array:
    """The product of stacked 1×1 or 2×2 blocks; `@` is slow on such small ones."""
    product = left[..., :, :1] * right[..., :1, :]
    return product if left.shape[-1] == 1 else product + left[..., :, 1:] * right[..., 1:, :]


def _adjoint(blocks: Array) -> Array:
    return blocks.conj().swapaxes(-1, -2)


def _inverse(blocks: Array) -> Array:
    tiny = np.finfo(float).tiny ** 0.5
    if blocks.shape[-1] == 1:
        return 1 / np.maximum(abs(blocks.real), tiny)
    determinant = blocks[..., 0, 0] * blocks[..., 1, 1] - blocks[..., 0, 1] * blocks[..., 1, 0]
    adjugate = blocks[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    return adjugate / np.maximum(abs(determinant), tiny)[..., None, None]


def _statistic(vector: Array, blocks: Array) -> Array:
    return _times(_adjoint(vector), _times(_inverse(blocks), vector))[..., 0, 0].real
