"""From the best wiring of a search to a solution: its rivals, and the last fit of its values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError

from pp_topoid._methods.arrays import Array, pair_set
from pp_topoid._methods.core.driver import SHARE_FOR_DOUBTS, Solver, has_independent_loads
from pp_topoid._methods.core.fit.gauss_newton import Fit, refit
from pp_topoid._methods.core.fit.shrinkage import choose_priors, with_usual_gains
from pp_topoid._methods.core.model.noise import Noise
from pp_topoid._methods.core.model.series import Series
from pp_topoid._methods.core.search.climb import Climb
from pp_topoid._methods.core.search.sampling import (
    NEGLIGIBLE,
    across_known,
    annealed,
    relaxed,
    sampled,
    two_moves_on,
    without_faults,
)
from pp_topoid._methods.core.starts import Start
from pp_topoid._methods.core.verdict import probabilities, unexplained_nodes

# A wiring that is better by this many nats may imply other weights.
_NEW_WEIGHTS_FROM = 50.0
# The last fit to exact data takes their variance as this share of the floor.
_SHARPER = 1e-3
_LAST_CONVERSIONS = 3
# Free loops seldom find a better wiring, and in a large grid they are dear.
_SECONDS_FOR_LOOPS = 0.5
# In nats: more than chance gains, and less than a confident branch needs.
_RUGGED = 6.0


@dataclass(frozen=True)
class Solution:
    """The best grid that was found, and the probability of each of its branches."""

    fit: Fit
    noise: Noise
    series: Series
    probability: Array
    stopped_early: bool

    @cached_property
    def unexplained(self) -> Array:
        return unexplained_nodes(self.fit)

    @property
    def mixes_r_and_x(self) -> bool:
        return self.fit.prior.ties_x and self.fit.n_branches > 0


def judged(solver: Solver, fit: Fit) -> Solution:
    """Looks for a better wiring further off, and then for the rivals of the best."""
    rng, given = np.random.default_rng(0), fit
    solver.effort.allow(0.3)
    if (wary := with_usual_gains(fit)) is not fit:
        solver.climb = Climb(loops_last=solver.climb.loops_last, spent=solver.climb.spent)
        fit = solver.climb.run(wary)
    climbed = fit.score
    solver.effort.allow(SHARE_FOR_DOUBTS)
    fit = without_faults(across_known(fit, solver.climb), solver.climb)
    solver.effort.allow(SHARE_FOR_DOUBTS, _SECONDS_FOR_LOOPS)
    fit = relaxed(fit, solver.climb, rng)
    for _ in range(3):
        solver.effort.allow(0.5)
        better = annealed(fit, solver.climb, rng)
        if not has_independent_loads(fit):
            better = two_moves_on(better, solver.climb)
        if better.score < fit.score - _NEW_WEIGHTS_FROM:
            better = solver.settled(
                better, Start(better.parameters, better.prior, True), rough=False
            )
        solver.effort.allow(0.8)
        fit, samples = sampled(better, solver.climb, rng)
        if fit.score > better.score - 3 or solver.effort.is_spent:
            break
        fit = solver.climb.run(fit)
    stopped = solver.effort.is_late or (solver.effort.is_spent and not fit.is_explained)
    if len(solver.optima) > 1:
        _note_optima(solver, fit, is_rugged=fit.score < climbed - _RUGGED)
    solver.climb.note_ties(fit)
    probability = probabilities(fit, samples, solver.climb.visited)
    if wary is not given:
        fit = refit(fit.changed(prior=replace(fit.prior, widths=given.prior.widths)), 4)
        if pair_set(fit.parameters.pairs) != pair_set(given.parameters.pairs):
            fit = choose_priors(fit)
    fit = _polished(solver, fit)
    return Solution(fit, solver.noise, solver.series, probability, stopped)


def _note_optima(solver: Solver, fit: Fit, *, is_rugged: bool) -> None:
    """Where the other starts ended, as rivals.

    If annealing has beaten them all, a better wiring may well lie further off. Then any that
    explains the readings counts as a near rival, whatever its score.
    """
    for other in solver.optima:
        trial = solver.climb.fitted(fit, iter([other]), fit.score + NEGLIGIBLE)
        if is_rugged and trial is not None and trial.is_explained:
            solver.climb.visited.append((fit.score + _RUGGED, trial.parameters))


def _polished(solver: Solver, fit: Fit) -> Fit:
    """Simulated data are more exact than any noise that a search may assume."""
    if not solver.noise.variances.is_exact or solver.effort.is_late:
        return refit(fit, 4, converged=0.01)
    for _ in range(0 if solver.series.is_exact_conversion else _LAST_CONVERSIONS):
        fit = solver.reweighted(refit(fit, 4, converged=1e-6))[0]
    fit = refit(fit, 4, converged=1e-6)
    model = fit.model
    try:
        sharp = fit.changed(model=replace(model, variance=model.variance * _SHARPER))
        sharp = refit(choose_priors(refit(sharp, 2)), 4, converged=1e-6)
    except LinAlgError:
        return fit
    holds = sharp.is_explained and not (unexplained_nodes(sharp) > unexplained_nodes(fit)).any()
    return sharp if holds else fit
