"""The outer loop: convert the readings, weigh them, choose the priors, search, and again."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from scipy.linalg import LinAlgError

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.core.fit.effort import Effort
from pp_topoid._methods.core.fit.gauss_newton import NEARLY_RIGHT, Fit, refit
from pp_topoid._methods.core.fit.prior import Group, Prior
from pp_topoid._methods.core.fit.shrinkage import (
    choose_priors,
    is_sharper,
    with_charging,
    with_faulty_meters,
    with_mutual_share,
)
from pp_topoid._methods.core.model.channels import Channels
from pp_topoid._methods.core.model.compress import formulate, without_mean
from pp_topoid._methods.core.model.layout import Layout
from pp_topoid._methods.core.model.noise import Noise, estimate_noise, first_noise, whitening_taps
from pp_topoid._methods.core.model.parameters import Parameters
from pp_topoid._methods.core.model.series import Series
from pp_topoid._methods.core.power_factor import mixes_r_and_x
from pp_topoid._methods.core.refusals import check_coherence, check_variation
from pp_topoid._methods.core.search.climb import LEAST_GAIN, Climb
from pp_topoid._methods.core.search.star_mesh import triangles
from pp_topoid._methods.core.starts import Start, starts
from pp_topoid._methods.problem import Problem

_MOST_ROUNDS = 10
_MOST_REWEIGHTINGS = 8
# New weights that move the values by fewer nats than this per branch change nothing that matters.
_SETTLED_PER_BRANCH = 0.02
# Noise of the fit over that of a free regression, up to which no other start is needed.
_NO_LACK_OF_FIT = 1.3
# A round takes a conversion's error down to about the share of the voltage drop.
_CONTRACTION = 0.1
# Beside a fit whose reduced χ² is small, a start that is this many times worse has no chance.
_NEAR, _HOPELESS = 30.0, 100.0
# Of the effort that is left, each start gets this share; the verdict needs the rest.
_SHARE_PER_START = 0.45
# Once a fit explains the readings, other starts are only tried within this share of the effort.
SHARE_FOR_DOUBTS = 0.2
# In nats: a sign that costs this much is hardly a line's.
_UNPHYSICAL = 5.0
# Loads move together if one pattern holds more than this share of their variance.
_MOST_SHARED = 0.6


class Solver:
    """One problem on its way to a solution. `noise` belongs to the fit that was settled last."""

    def __init__(self, problem: Problem, layout: Layout, prior: Prior) -> None:
        self.problem, self.layout = problem, layout
        self.effort = Effort.for_size(
            layout.size * layout.phases, problem.deadline, problem.advance
        )
        self.series = Series(
            problem, Channels.of(problem, layout.sources, dc=layout.dc), dc=layout.dc
        )
        self.noise = first_noise(self.series, problem.noise)
        self._whole_model = formulate(layout, self.series, self.noise)
        self.first_model = without_mean(self._whole_model, problem.n_steps)
        check_variation(self._whole_model)
        self.climb = Climb()
        self.optima: list[Parameters] = []
        prior = replace(prior, ties_x=mixes_r_and_x(self.series, layout, self.noise))
        stated = {}
        if problem.noise is not None:
            levels = problem.noise
            stated = {
                Group.VOLTAGE_GAIN: levels.vm_gain**2,
                Group.ANGLE_OFFSET: levels.va_offset**2,
                Group.POWER_GAIN: levels.power_gain**2 + levels.vm_gain**2,
            }
        stated = {group: width for group, width in stated.items() if width}
        self.prior = (
            replace(prior, widths=stated, least_widths=stated) if prior.gains is None else prior
        )

    def searched(self, given: Iterable[Start] = ()) -> Fit:
        """From the `given` starts, and from the readings' own while none explains them."""
        first_guess, first_dispersion, best = self.noise, np.inf, None
        whole, model = self._whole_model, self.first_model
        for group in (given, starts(model, self.prior, self.effort)):
            for start in group:
                self.effort.allow(_SHARE_PER_START)
                self.noise = first_guess
                try:
                    fit = Fit(
                        whole if start.has_shunts else model,
                        start.prior,
                        start.parameters,
                        self.effort,
                    )
                    # Under the first, crude weights a fit would only spoil recorded values.
                    fit = refit(fit, 0 if group is given and fit.prior.records else 2)
                    if (
                        best
                        and best[0].dispersion * best[1].lack_of_fit < _NEAR
                        and fit.dispersion > _HOPELESS * first_dispersion
                    ):
                        continue
                    first_dispersion = min(first_dispersion, fit.dispersion)
                    fit = self.settled(fit, start)
                except LinAlgError:
                    continue
                self.optima.append(fit.parameters)
                if best is None or self._beats(fit, *best[:2]):
                    best = fit, self.noise, self.climb
                    if self.is_convincing(fit) and (group is given or self._is_plain(fit)):
                        return fit
                self.effort.allow(1.0)
                if (
                    self.effort.spent > SHARE_FOR_DOUBTS * self.effort.total
                    and best[0].is_explained
                ):
                    break
                if self.effort.is_spent:
                    break
        if best is None:
            raise NotIdentifiableError(
                "No grid could be fitted to these readings. Check their units and signs, and "
                "that the loads vary from step to step."
            )
        fit, self.noise, self.climb = best
        self.effort.allow(_SHARE_PER_START)
        return self.settled(
            self.reweighted(fit)[0],
            Start(fit.parameters, fit.prior, self.climb.loops_last),
            rough=False,
        )

    def is_convincing(self, fit: Fit) -> bool:
        return fit.is_explained and self.noise.lack_of_fit < _NO_LACK_OF_FIT

    def _is_plain(self, fit: Fit) -> bool:
        """Whether no other start could end elsewhere and as well.

        One can where loads move together, and where a small mesh may stand for unmetered buses.
        """
        layout = self.layout
        is_meshed = (fit.bridges.far < 0).any()
        if is_meshed and layout.is_transmission:
            return True  # the other starts are trees
        if fit.value_prices.max(initial=0) > _UNPHYSICAL:
            return False
        if is_meshed:
            hides = layout.discover or not layout.metered.all()
            stars = len(triangles(fit.parameters)) * hides
            loops = layout.count_loops(fit.parameters.pairs, fit.parameters.size)
            return not stars or loops - stars > layout.few_loops
        return has_independent_loads(fit)

    def _beats(self, fit: Fit, other: Fit, other_noise: Noise) -> bool:
        """Both are judged with the sharper weights, since wide ones may hide a wrong wiring."""

        def width(each: Fit) -> float:
            return np.log(each.point.factor.diagonal()).mean() + 0.5 * np.log(each.dispersion)

        sharp, blunt = sorted((fit, other), key=width)
        try:
            prior = replace(sharp.prior, widths={**blunt.prior.widths, **sharp.prior.widths})
            if other.is_explained:  # junctions must not lower their own price
                prior = replace(prior, junction_price=other.prior.junction_price)
            rival, own = (
                refit(sharp.changed(each.parameters, prior=prior), 4) for each in (blunt, sharp)
            )
            gain = rival.score - own.score if sharp is fit else own.score - rival.score
            # A later start that only ties has mostly picked up needless parameters on its way.
            return gain > (LEAST_GAIN if other.is_explained else -LEAST_GAIN * (sharp is fit))
        except LinAlgError:
            return sharp is fit

    def settled(self, fit: Fit, start: Start, *, rough: bool = True) -> Fit:
        """Searches and reweighs in turn until neither changes anything."""
        is_weighed = False
        if rough and (fit.dispersion > 2 or self.noise.estimated):
            # The first conversions' errors would otherwise pass for gains and shunts.
            for _ in range(1 if self.series.is_exact_conversion else 3):
                fit, steady = self.reweighted(fit, rough=True, with_mean=start.has_shunts)
                if steady or not self.noise.estimated:
                    break
        elif rough and start.has_shunts and fit.is_explained:
            # Most of a start's shunts are needless, and they make each trial dear.
            fit, is_weighed = self.reweighted(fit)
        stuck = sharper = put_off = False
        for round_ in range(not rough, _MOST_ROUNDS):
            self.climb = Climb(
                loops_last=start.loops_last, spent=self.climb.spent if round_ else set()
            )
            climbed = self.climb.run(fit, tiers=None if round_ else 3)
            moved, fit = climbed is not fit, climbed
            check_coherence(self.series, fit, self.noise)
            if round_ and not (moved or sharper or put_off):
                if fit.is_explained or stuck:
                    break
                stuck = True
            for _ in range(0 if is_weighed and not (round_ or moved) else _MOST_REWEIGHTINGS):
                fit, steady = self.reweighted(fit, trust_grid=stuck)
                sharper = is_sharper(climbed, fit)
                # Where weighing is dear, the wiring comes first.
                dear = not round_ and self.effort.spent > SHARE_FOR_DOUBTS * self.effort.total
                # The errors of an unfinished conversion would stay as disturbances.
                put_off = dear and not steady and not self.series.is_exact_conversion
                if steady or dear or sharper or self.effort.is_spent:
                    break
            if self.effort.is_spent:
                break
        return fit

    def reweighted(
        self, fit: Fit, *, rough: bool = False, with_mean: bool = True, trust_grid: bool = False
    ) -> tuple[Fit, bool]:
        """The fit under the weights and priors that it implies, and whether they have settled."""
        series, before = self.series, fit
        self.climb.forecasts = []
        fit.release()
        series.update(fit.point)
        if not rough and fit.dispersion < NEARLY_RIGHT:
            series.filter_by(whitening_taps(series, fit.point))
        self.noise = estimate_noise(
            series, fit.point, self.noise, len(fit.precision), trust_grid=trust_grid
        )
        fit.release()
        model = formulate(self.layout, series, self.noise)
        if not with_mean:
            model = without_mean(model, self.problem.n_steps)
        prior = replace(fit.prior, ties_x=mixes_r_and_x(series, self.layout, self.noise))
        prior = prior.learnt(model, fit.parameters, fit.measured)
        fit = with_mutual_share(fit.changed(model=model, prior=prior))
        if rough:
            fit = refit(fit, 4)
            # Until the conversion has settled, its errors would pass for charging.
            if series.is_settled and fit.dispersion > NEARLY_RIGHT:
                fit = with_charging(fit)
            if fit.dispersion > NEARLY_RIGHT:
                fit = with_faulty_meters(fit)
        else:
            fit = self._with_priors(fit, trust_grid)
        shrunk = np.log(before.point.factor.diagonal() / fit.point.factor.diagonal()).mean()
        steady = abs(shrunk) < 0.15 and self._has_converged(before, fit)
        return fit, steady

    def _with_priors(self, fit: Fit, trust_grid: bool) -> Fit:
        """Many things that are no branch move the mean. If none explains it, it is left out."""
        varying = fit.varying_dispersion
        cautious = not trust_grid and varying > NEARLY_RIGHT
        chosen = refit(
            choose_priors(refit(fit, 1) if fit.is_explained else fit, cautious=cautious), 8
        )
        if chosen.dispersion < NEARLY_RIGHT * max(varying, 1) or is_sharper(fit, chosen):
            return chosen
        return refit(fit.changed(model=without_mean(fit.model, self.problem.n_steps)), 4)

    def _has_converged(self, before: Fit, after: Fit) -> bool:
        """Whether the next round would change little.

        Converted channels move by a small share of the angles' change, and filled gaps repeat the
        fit that filled them.
        """
        lacking = 1 - self.series.read_share.mean() ** 2
        contraction = max(_CONTRACTION * (not self.series.is_exact_conversion), lacking)
        if not contraction or not after.n_branches:
            return True
        moved = abs(after.parameters.impedance - before.parameters.impedance)
        squares = np.mean((contraction * moved / np.hypot(*after.deviations)) ** 2)
        return bool(squares < _SETTLED_PER_BRANCH * after.dispersion)


def has_independent_loads(fit: Fit) -> bool:
    loads = fit.model.columns[fit.model.load_shape != 0, 1:]
    powers = np.linalg.svd(loads, compute_uv=False) ** 2
    return len(powers) >= len(loads) and powers.max(initial=0) <= _MOST_SHARED * powers.sum()
