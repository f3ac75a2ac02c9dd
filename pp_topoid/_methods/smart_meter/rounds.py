"""Alternates the search with linearising anew, repairing the readings and estimating the noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.likelihood.noise import floored
from pp_topoid._methods.likelihood.signals import Variances
from pp_topoid._methods.placing import Branches, inherited
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.climb import Climb
from pp_topoid._methods.search.explore import Explorer, Outcome
from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.search.moves import Surroundings
from pp_topoid._methods.smart_meter import noise as nz
from pp_topoid._methods.smart_meter.junctions import TreeSurroundings, reshaped
from pp_topoid._methods.smart_meter.model import MeterPoint
from pp_topoid._methods.smart_meter.setting import Setting, point_of
from pp_topoid._methods.smart_meter.states import offsets

_MOST_ROUNDS = 10
_FAIR = 0.5, 1.2  # misfits that give no reason to doubt the noise
# Residuals of this many steps give noise levels and error bars to about 2%.
_SAMPLED_STEPS = 1000


@dataclass(frozen=True)
class Round:
    """The outcome of one search."""

    setting: Setting
    outcome: Outcome

    @property
    def fit(self) -> Fit:
        return self.outcome.fit

    @property
    def point(self) -> MeterPoint:
        return point_of(self.fit)

    @property
    def junctions(self) -> int:
        return self.fit.model.layout.size - self.setting.readings.size

    @property
    def has_loops(self) -> bool:
        layout, pairs = self.fit.model.layout, self.fit.pairs
        return len(pairs) > layout.group.max() - layout.islands(pairs).max()

    @cached_property
    def sampled_steps(self) -> Array:
        readings = self.setting.readings
        return readings.sample(max(_SAMPLED_STEPS, 6 * readings.size))

    @cached_property
    def sample(self) -> Array:
        """The rows of some steps; less their mean, unless that is in use."""
        rows = self.setting.states.rows[:, self.sampled_steps]
        return rows if self.setting.uses_mean else rows - rows.mean(axis=1, keepdims=True)

    @cached_property
    def voltage(self) -> Array:
        """The cleaned voltages of all nodes at those steps."""
        rows = self.setting.states.rows
        if self.setting.uses_mean:
            return self.point.cleaned(self.sample)[1]
        mean = rows.mean(axis=1, keepdims=True)
        return self.point.cleaned(
            self.sample + mean - offsets(self.setting.readings, self.point, mean)
        )[1]

    @cached_property
    def whitened(self) -> Array:
        """The residuals of the sample, scaled up for what the fit and the filled gaps took away."""
        readings = self.setting.readings
        equations = self.point.model.constraints * (readings.n_steps - (not self.setting.uses_mean))
        kept = (equations - 2 * len(self.fit.terms)) / self.point.model.constraints
        kept *= self._share_read
        return self.point.effect @ self.sample / np.sqrt(max(kept / readings.n_steps, 0.1))

    @property
    def misfit(self) -> float:
        return float(np.mean(self.whitened**2))

    def following(self, *, searched: bool) -> Setting:
        """The setting that this fit implies. Only a `searched` one may be the right grid."""
        setting, point = self.setting, self.point
        reactive = setting.reactive
        if setting.readings.assumed.any():
            parts = np.array([setting.white, nz.reactive_shape(setting.states, setting.columns)])
            reactive = min(nz.scored(point.effect, point.whitened, point.model.noise, parts)[1], 1)
        states = setting.states.updated(point, setting.uses_mean)
        return replace(setting, states=states, noise=self._noise(searched), reactive=reactive)

    def _noise(self, searched: bool) -> Variances:
        """The stated noise if the residuals bear it out, and otherwise theirs."""
        setting, effect, levels = self.setting, self.point.effect, self.setting.problem.noise
        residuals = self._scatter()
        if residuals is None and levels is not None and not searched:
            return setting.noise
        residuals = self.whitened if residuals is None else residuals
        shapes = nz.shapes(setting.states)
        if setting.readings.assumed.any():
            shapes = np.r_[shapes, [nz.reactive_shape(setting.states, self.sample)]]
        found = floored(
            Variances(*nz.scored(effect, residuals, self.point.model.noise, shapes)[:3])
        )
        if levels is None:
            return found
        stated, chance = nz.from_levels(levels), 8 * np.sqrt(2 / residuals.size)
        excess, lack = nz.difference(setting.states, stated, found, effect)
        return stated if excess < 0.2 + chance and lack < 0.5 + chance else found

    def _scatter(self) -> Array | None:
        """The residuals less what follows the load patterns, so that a wrong grid adds nothing."""
        setting, count = self.setting, self.sample.shape[1]
        patterns, read = setting.patterns[:, 1:], setting.readings.read.ravel()
        if count < 1.5 * patterns.shape[1] + 20:
            return None
        courses = (patterns[read] / setting.white[read, None]).T @ self.sample[read]
        basis = np.linalg.qr(np.r_[np.ones((1, count)), courses].T)[0]
        left = self.point.effect @ self.sample
        left -= left @ basis @ basis.T
        return left / np.sqrt((1 - basis.shape[1] / count) * self._share_read)

    @property
    def _share_read(self) -> float:
        readings = self.setting.readings
        filled = np.count_nonzero(np.isnan(readings.values) | self.setting.states.rejected)
        return 1 - filled / (readings.read.sum() * readings.n_steps)


def converged(setting: Setting, fit: Fit, *, rewire: bool, discover: bool = False) -> Round:
    """Rounds until a new linearisation changes nothing. `fit` must belong to `setting`."""
    if fit.cost == np.inf:
        raise NotIdentifiableError(
            "No grid could be fitted to these readings. Check their units and signs, and that "
            "the loads vary from step to step."
        )
    last = Round(setting, _fitted(setting, fit))
    for count in range(_MOST_ROUNDS):
        setting.problem.tick(f"{len(last.fit.pairs)} branches")
        setting = last.following(searched=rewire and count > 0)
        if (start := setting.refit(last.fit)).cost == np.inf:
            break
        fit = refit(start)
        difference = nz.difference(
            setting.states, last.setting.noise, setting.noise, last.point.effect
        )
        same_noise = sum(difference) < 0.1
        steady = start.cost - fit.cost < (1 + 0.05 * len(fit.terms)) * fit.dispersion
        if rewire and setting.hidden:
            fit = reshaped(setting, fit, discover=discover)
        outcome = _searched(setting, fit, not setting.hidden) if rewire else _fitted(setting, fit)
        before, last = last, Round(setting, outcome)
        steady &= set(tm.keys(before.fit.terms)) == set(tm.keys(last.fit.terms))
        stuck = count > 0 and last.fit.dispersion > max(3, 0.8 * before.fit.dispersion)
        unchecked = rewire and count == 0 and not _FAIR[0] < last.misfit < _FAIR[1]
        if same_noise and (steady or stuck) and not unchecked:
            break
    return last


def voltage_levels(setting: Setting, fit: Fit) -> Array:
    """vn_kv of all nodes, the junctions too."""
    levels = setting.problem.vn_kv[setting.readings.nodes]
    if (extra := fit.model.layout.size - len(levels)) == 0:
        return levels
    none = np.zeros(len(fit.pairs))
    branches = Branches(fit.pairs, 1 / fit.admittance, none, none)
    return inherited(branches, np.r_[levels, np.full(extra, np.nan)])


def _fitted(setting: Setting, fit: Fit) -> Outcome:
    return Outcome(Surroundings(refit(fit)), Climb(setting.problem.tick, trials=0))


def _searched(setting: Setting, fit: Fit, rewire: bool) -> Outcome:
    explorer = Explorer(
        vn_kv=voltage_levels(setting, fit),
        tick=setting.problem.tick,
        shunts=setting.uses_mean,
        rewire=rewire,
    )
    outcome = explorer.best([fit])
    return outcome if rewire else replace(outcome, here=TreeSurroundings(outcome.fit))
