"""The best values for a given set of terms, by damped Gauss-Newton steps."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, cho_solve, cholesky

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.model import Model, Point

# Gains below this many nats are far inside the error bars.
_CONVERGED = 0.02
_CONVERGED_PER_TERM = 2e-4
_ROUNDING = 1e-15
# No branch is this much stronger than the typical one, and the algebra would not bear it.
_WIDEST_RANGE = 1e7


@dataclass(frozen=True)
class Fit:
    """Terms and their values under a model. Shunts have zero-mean Gaussian priors, by node."""

    model: Model
    terms: Array
    values: Array
    shunt_precision: Array

    @classmethod
    def of_branches(cls, model: Model, pairs: Array, admittance: Array) -> "Fit":
        return cls(model, tm.branch_terms(pairs), admittance, np.full(model.layout.size, np.inf))

    @cached_property
    def point(self) -> Point:
        return self.model.evaluate(self.terms, self.values)

    @cached_property
    def cost(self) -> float:
        if self._runs_away() or self._lets_go():
            return np.inf
        try:
            with np.errstate(all="ignore"):
                cost = self.point.cost + self.prior_precision(self.terms) @ abs(self.values) ** 2
        except (LinAlgError, np.linalg.LinAlgError):
            return np.inf
        return float(cost) if np.isfinite(cost) else np.inf

    def _runs_away(self) -> bool:
        sizes = abs(self.admittance)
        return len(sizes) > 0 and not sizes.max() <= _WIDEST_RANGE * np.median(sizes)

    def _lets_go(self) -> bool:
        """Whether idle nodes hang on branches so faint that rounding frees their voltages."""
        layout, pairs = self.model.layout, self.pairs
        faint = abs(self.admittance) < 1e-6 * self.strength[pairs].max(axis=1, initial=0)
        if not (faint & layout.idle[pairs].any(axis=1)).any():
            return False
        return bool(layout.stranded(pairs[~faint]).sum() > layout.stranded(pairs).sum())

    @cached_property
    def is_branch(self) -> Array:
        return tm.is_branch(self.terms)

    @property
    def pairs(self) -> Array:
        return self.terms[self.is_branch, :2]

    @property
    def admittance(self) -> Array:
        return self.values[self.is_branch]

    @property
    def is_radial(self) -> bool:
        return self.model.layout.is_radial(self.pairs)

    @property
    def idle_leaves(self) -> Array:
        """Nodes that inject nothing and have just one branch, a new one."""
        layout = self.model.layout
        return layout.lone & (np.bincount(self.pairs.ravel(), minlength=layout.size) == 1)

    @property
    def dispersion(self) -> float:
        """How many times the residual exceeds the noise; statistics are divided by this."""
        return max(1.0, self.cost / self.freedom)

    @property
    def freedom(self) -> float:
        """The expected cost once the values are fitted."""
        used = len(self.terms) * (1 if np.iscomplexobj(self.values) else 0.5)
        return max(self.model.expected_cost - used, 0.25 * self.model.expected_cost)

    @cached_property
    def strength(self) -> Array:
        """Σ|y| at each node, with a floor for nodes that have no branch."""
        sums = tm.node_sums(self.pairs, abs(self.admittance), self.model.layout.size)
        return np.where(sums > 0, sums, sums.max() or 1.0)

    @cached_property
    def gradient(self) -> Array:
        pull = self.prior_precision(self.terms) * self.values
        return self.point.gradient(self.terms) - self.packed(pull)

    @cached_property
    def factor(self) -> Array:
        """The lower Cholesky factor of the information."""
        return self.factorised(self.terms)

    def factorised(self, terms: Array, damping: float = 1.0) -> Array:
        information = self.point.information(terms, terms)
        ridge = self.prior_precision(terms) + damping * self.ridge(terms)
        diagonal = abs(information.diagonal()) + np.repeat(ridge, self.model.width)
        for exponent in range(11):
            np.fill_diagonal(information, diagonal * (1 + _ROUNDING * 100**exponent))
            try:
                return cholesky(information, lower=True, check_finite=False)
            except LinAlgError:
                continue
        raise LinAlgError("the information is not positive definite")

    def ridge(self, terms: Array) -> Array:
        """One nat for changing a term by its nodes' whole strength: holds what data leave free."""
        ends = np.where(terms[:, 2:] == tm.GROUND, terms[:, 2:3], terms[:, 2:])
        # An idle node's own strength means little: its star may have to grow back from nothing.
        strength = self.strength[ends]
        idle = self.model.layout.idle[ends].any(axis=1)
        return np.where(idle, strength.max(axis=1), strength.min(axis=1)) ** -2.0

    def prior_precision(self, terms: Array) -> Array:
        return np.where(tm.is_shunt(terms), self.shunt_precision[terms[:, 0]], 0.0)

    def packed(self, values: Array) -> Array:
        return (
            np.ascontiguousarray(values, complex).view(float) if self.model.width == 2 else values
        )

    def unpacked(self, vector: Array) -> Array:
        return np.ascontiguousarray(vector).view(complex) if self.model.width == 2 else vector

    def bent(self, terms: Array, step: Array) -> Array:
        """A linear step along the likelihood's natural curve: in impedance for a lone path."""
        denominator = 1 - step * self.point.leverage(terms) * tm.is_branch(terms)
        # Passing through zero impedance is fine, landing on it is not.
        return step / np.where(abs(denominator) < 0.1, 0.1, denominator)

    def with_terms(self, terms: Array, values: Array) -> "Fit":
        return replace(self, terms=terms, values=values)


def refit(fit: Fit, *, most_steps: int = 25, worth_below: float = np.inf) -> Fit:
    """Descends to the nearest optimum. Gives up early if the cost will stay above `worth_below`."""
    if not len(fit.terms):
        return fit
    converged = max(_CONVERGED, _CONVERGED_PER_TERM * len(fit.terms))
    for _ in range(most_steps):
        if fit.cost == np.inf:
            break
        step = cho_solve((fit.factor, True), fit.gradient, check_finite=False)
        promised = np.vdot(fit.gradient, step).real
        if promised < converged * fit.dispersion or fit.cost - 3 * promised > worth_below:
            break
        better = _descend(fit, fit.unpacked(step), promised)
        gained, fit = fit.cost - better.cost, better
        if gained < converged * fit.dispersion:
            break
    return fit


def polished(fit: Fit) -> Fit:
    """Two more steps, however little they gain."""
    for _ in range(2 if len(fit.terms) else 0):
        step = fit.unpacked(cho_solve((fit.factor, True), fit.gradient, check_finite=False))
        fit = min(fit, fit.with_terms(fit.terms, fit.values + step), key=lambda each: each.cost)
    return fit


def _descend(fit: Fit, step: Array, promised: float) -> Fit:
    def moved(change: Array) -> Fit:
        return fit.with_terms(fit.terms, fit.values + change)

    best = moved(fit.bent(fit.terms, step))
    if fit.cost - best.cost < 0.5 * promised:
        best = min(best, moved(step), key=lambda each: each.cost)
    damping = 1.0
    for _ in range(6):
        if best.cost < fit.cost:
            return best
        # The damping makes the step's relative changes cost as much as it promised.
        damping = max(8 * damping, promised / (fit.ridge(fit.terms) @ abs(step) ** 2))
        factor = fit.factorised(fit.terms, damping)
        step = fit.unpacked(cho_solve((factor, True), fit.gradient, check_finite=False))
        best = moved(fit.bent(fit.terms, step))
    return min(fit, best, key=lambda each: each.cost)
