"""What adding or dropping terms would cost, all other values refitted.

These are the score and Wald tests of the Gauss-Newton expansion. They rank the moves; the search
then tries the best ones on the real likelihood.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, get_lapack_funcs, solve_triangular

from pp_topoid._methods.arrays import Array, components
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.blocks import Sweep, diagonal_blocks, inverse, statistic, times
from pp_topoid._methods.search.fit import Fit


def covariance_of(fit: Fit) -> Array:
    """The inverse of the information."""
    lower = get_lapack_funcs("potri", (fit.factor,))(fit.factor, lower=True)[0]
    return lower + np.tril(lower, -1).conj().T


class Active:
    """The terms in the model."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.width = fit, fit.model.width
        self.covariance = covariance_of(fit)
        self.blocks = diagonal_blocks(self.covariance, self.width)
        self.optimum = (fit.packed(fit.values) + self.covariance @ fit.gradient).reshape(
            -1, self.width, 1
        )

    @cached_property
    def significance(self) -> Array:
        """The Wald statistic of each value, which to first order is also that of its inverse."""
        return statistic(self.optimum, self.blocks)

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

    def _sweep(self) -> Sweep:
        def column(term: int) -> Array:
            return self.covariance[:, term * self.width : (term + 1) * self.width]

        return Sweep(self.optimum, self.blocks, column)

    def _fades(self, sweep: Sweep, term: int, branches: Array) -> bool:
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

        sweep, open_ = Sweep(self.gradient, self.blocks, column), np.ones(len(self.terms), bool)
        chosen: list[int] = []
        least = 0.0
        while len(chosen) < most and open_.any():
            values = fit.unpacked(times(inverse(sweep.blocks), sweep.vector).ravel())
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


def predicted_step(fit: Fit, kept: Array, added: Array) -> Array:
    """The change of the kept and the added terms' values when the others go to zero."""
    terms = np.r_[fit.terms[kept], added]
    pull = np.r_[(fit.prior_precision(fit.terms) * fit.values)[kept], np.zeros(len(added))]
    gradient = fit.point.gradient(terms) - fit.packed(pull)
    if not kept.all():
        gradient += fit.point.information(terms, fit.terms[~kept]) @ fit.packed(fit.values[~kept])
    return fit.unpacked(cho_solve((fit.factorised(terms), True), gradient, check_finite=False))


def _solve_lower(factor: Array, right: Array) -> Array:
    return solve_triangular(factor, right, lower=True, check_finite=False) if len(factor) else right
