"""Alternates the search with linearising anew, repairing the readings and estimating the noise."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, null_space

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.likelihood.signals import Variances
from pp_topoid._methods.search.climb import Climb
from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.search.moves import Surroundings
from pp_topoid._methods.search.outcome import Outcome
from pp_topoid._methods.search.score import MARGIN, score
from pp_topoid._methods.search.verdict import impedance_deviations
from pp_topoid._methods.smart_meter import noise as nz
from pp_topoid._methods.smart_meter.model import MeterPoint
from pp_topoid._methods.smart_meter.reactive import common_ratio, scatter_of_ratios
from pp_topoid._methods.smart_meter.readings import P
from pp_topoid._methods.smart_meter.setting import Setting, point_of
from pp_topoid._methods.smart_meter.states import offsets
from pp_topoid._methods.smart_meter.wiring import best_wiring

_MOST_ROUNDS = 10
_FAR_OFF = 3.0  # a dispersion
_DRIFT = 1.005
_STRONG = 4.0  # the power of a pattern over that of the noise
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
        return not self.fit.is_radial

    @cached_property
    def sampled_steps(self) -> Array:
        readings = self.setting.readings
        return readings.sample(max(_SAMPLED_STEPS, 6 * readings.size))

    @cached_property
    def sample(self) -> Array:
        """The rows of some steps; less their mean, unless that is in use."""
        rows = self.setting.states.rows_at(self.sampled_steps)
        return rows if self.setting.uses_mean else rows - rows.mean(axis=1, keepdims=True)

    @cached_property
    def voltage(self) -> Array:
        """The cleaned voltages of all nodes at those steps."""
        if self.setting.uses_mean:
            return self.point.cleaned(self.sample)[1]
        readings = self.setting.readings
        mean = self.setting.patterns[:, :1] / np.sqrt(readings.n_steps)
        return self.point.cleaned(self.sample + mean - offsets(readings, self.point, mean))[1]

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
        """The residuals' variance over that which the meters' noise alone would give them."""
        effect, white, strays = self.point.effect, self.setting.white, self.setting.strays
        expected = np.mean(effect**2 @ white + np.sum((effect @ strays) ** 2, axis=1))
        return float(np.mean(self.whitened**2) / expected)

    @property
    def is_fair(self) -> bool:
        return _FAIR[0] < self.misfit < _FAIR[1]

    def following(self, *, searched: bool) -> Setting:
        """The setting that this fit implies. Only a `searched` one may be the right grid."""
        setting, reactive = self.setting, self.setting.reactive
        states = setting.states.updated(self.point, setting.uses_mean)
        if setting.readings.assumed.any():
            reactive = scatter_of_ratios(setting, self.fit)
            states = states.with_ratio(common_ratio(setting, self.fit))
        # Residuals that still hold the outliers would give a noise in which those are none.
        noise = setting.noise if states.has_new_outliers(setting.states) else self._noise(searched)
        setting = replace(setting, states=states, noise=noise, reactive=reactive)
        dispersion = self.fit.dispersion
        age = setting.age + (dispersion < _FAR_OFF)
        return replace(setting, losses=self._doubt_of_losses(), age=age, dispersion=dispersion)

    def _doubt_of_losses(self) -> float:
        """The variance, summed over the steps, that the impedances' errors give to the losses.

        The linear model knows only how the mean flows' losses change with an impedance. Held to a
        strict balance, it would chase the rest with ever wilder values.
        """
        near, far = self.voltage[self.fit.pairs.T]
        flow = self.fit.admittance[:, None] * (near - far)
        swing = np.mean(abs(flow - flow.mean(axis=1, keepdims=True)) ** 4, axis=1)
        r_std, x_std = impedance_deviations(self.outcome.here, None)
        return float((r_std**2 + x_std**2) @ swing) * self.setting.readings.n_steps

    def _noise(self, searched: bool) -> Variances:
        """The stated noise if the residuals bear it out, and otherwise theirs."""
        setting, effect, levels = self.setting, self.point.effect, self.setting.problem.noise
        if setting.readings.assumed.any():  # what the unknown q does drowns the meters' noise
            return setting.noise
        residuals = self._scatter()
        if residuals is None and levels is not None and not searched:
            return setting.noise
        residuals = self.whitened if residuals is None else residuals
        shapes = nz.shapes(setting.states)
        if 0 < setting.strays.shape[1] < len(effect) - len(shapes):
            rest = null_space((effect @ setting.strays).T).T
            effect, residuals = rest @ effect, rest @ residuals
        found = nz.floored(Variances(*nz.scored(effect, residuals, self.point.model.noise, shapes)))
        # Close voltages round alike, so their differences alone would promise too much.
        found = found._replace(voltage=max(found.voltage, setting.readings.rounding**2 / 12))
        if levels is None:
            return found
        stated, chance = nz.from_levels(levels), 8 * np.sqrt(2 / residuals.size)
        excess, lack = nz.difference(setting.states, stated, found, effect)
        return stated if excess < 0.2 + chance and lack < 0.5 + chance else found

    def _scatter(self) -> Array | None:
        """The residuals less what follows the load patterns, so that a wrong grid adds nothing."""
        setting, count = self.setting, self.sample.shape[1]
        patterns, read = setting.patterns[:, 1:], setting.readings.read.copy()
        # With the sources' powers, an understated noise of the balance would be a pattern itself.
        read[P:, setting.readings.sources] = False
        read = read.ravel()
        # Any understated noise makes weak patterns, and taking them out would confirm it.
        energy = np.sum(patterns[read] ** 2 / setting.white[read, None], axis=0)
        patterns = patterns[:, energy > _STRONG * setting.readings.n_steps]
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


def converged(
    setting: Setting, fit: Fit, *, rewire: bool, discover: bool = False, linearised: bool = False
) -> Round:
    """Rounds until a new linearisation changes nothing. `fit` must belong to `setting`.

    Args:
        linearised: Whether the setting already is the one that this fit implies.
    """
    if fit.cost == np.inf:
        raise LinAlgError("the start has no likelihood")
    last = Round(setting, fitted(setting, fit))
    for count in range(_MOST_ROUNDS):
        setting.problem.tick(f"{len(last.fit.pairs)} branches")
        before = last
        try:
            start = last.fit
            if count > 0 or not linearised:
                setting = last.following(searched=rewire and count > 0)
                start = setting.refit(last.fit)
            if start.cost == np.inf:
                break
            fit = refit(start)
            outcome = best_wiring(setting, fit, discover) if rewire else fitted(setting, fit)
        except LinAlgError:  # the admittances of a hopeless wiring have run away
            break
        last = Round(setting, outcome)
        slight = 1 + 0.05 * len(fit.terms)
        steady = start.cost - fit.cost < slight * fit.dispersion
        # Among wirings that fit alike the search would wander for ever.
        steady &= min(score(start), score(fit)) - score(last.fit) < MARGIN + slight
        steady &= np.sum(~fit.is_branch) == np.sum(~last.fit.is_branch)
        stuck = count > 0 and last.fit.dispersion > max(_FAR_OFF, 0.8 * before.fit.dispersion)
        unchecked = rewire and count == 0 and not (setting.age and last.is_fair)
        if not _same_weights(before, setting) or unchecked:
            continue
        # Nothing makes a new linearisation descend. Where the data are at odds, it drifts away.
        if count > 1 and last.fit.dispersion > _DRIFT * before.fit.dispersion:
            return before
        if steady or stuck:
            break
    return last


def _same_weights(before: Round, setting: Setting) -> bool:
    old, new = before.setting.weighting, setting.weighting
    change = sum(nz.difference(setting.states, old, new, before.point.effect))
    return change < 0.1 and not setting.states.has_new_outliers(before.setting.states)


def fitted(setting: Setting, fit: Fit) -> Outcome:
    with suppress(LinAlgError):
        fit = refit(fit)
    return Outcome(Surroundings(fit), Climb(setting.problem.tick, trials=0))
