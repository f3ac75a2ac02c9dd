"""Wirings drawn about as often as they are probable, to find the rivals several moves away.

Each sweep takes every local move with its conditional probability, which the forecast gives. Hot
sweeps come first: they cross the barriers that stop a climb.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError

from pp_topoid._methods.arrays import Array, pair_set
from pp_topoid._methods.core.fit.gauss_newton import NEARLY_RIGHT, Fit, refit
from pp_topoid._methods.core.model.parameters import Family, Parameters
from pp_topoid._methods.core.search.climb import LEAST_GAIN, Climb, far_moves, near_moves
from pp_topoid._methods.core.search.forecast import Forecast
from pp_topoid._methods.core.search.moves import Kind, Move, rearrangements

# A move that costs more nats than this changes no probability that matters.
NEGLIGIBLE = 15.0
_TEMPERATURES = (4.0, 4.0, 3.0, 3.0, 3.0, 2.0, 2.0, 2.0, 1.5, 1.5, 1.0, 1.0)
_RECORDED_SWEEPS = 24
_MOST_RESTARTS, _MOST_UNDERRATED = 4, 2
# Even the hottest sweep takes no move that costs more.
_REACH_WHEN_HOT = 25.0
_MOST_FIRST_MOVES, _HIGHEST_BARRIER = 24, 1000.0
# A sweep is undone if it is worse than forecast by more nats than this, and half the forecast.
_FORECAST_ERROR = 4.0
_FAULTS = Family.GAIN, Family.LOAD


class Sample(NamedTuple):
    """A wiring, and the moves from it that matter, with the change of the score by each."""

    fit: Fit
    moves: list[Move]
    change: Array


class Chain:
    """A walk from one fit. `best` is the best fit that it has met."""

    def __init__(self, fit: Fit, climb: Climb, rng: np.random.Generator) -> None:
        self.fit = self.best = fit
        self.climb, self.rng = climb, rng
        self._forecasts = (
            climb.forecasts if climb.forecasts and climb.forecasts[0].fit is fit else []
        )

    @property
    def forecasts(self) -> list[Forecast]:
        if not self._forecasts:
            moves = near_moves(self.fit) + far_moves(self.fit, links=False)
            self._forecasts = [Forecast(self.fit, moves)]
        return self._forecasts

    def sample(self) -> Sample:
        changes = {
            forecast.moves[row]: change[row]
            for forecast in self.forecasts
            for change in [self.climb.changes(forecast)]
            for row in np.flatnonzero(change < NEGLIGIBLE)
        }
        return Sample(self.fit, list(changes), np.array(list(changes.values())))

    def can_rewire(self, nats: float) -> bool:
        """Whether any move within this price would do more than add a needless branch."""
        return any(
            (self.climb.changes(each)[~np.isin(each.kind, (Kind.SPLIT, Kind.LINK))] < nats).any()
            for each in self.forecasts
        )

    def sweep(self, temperature: float) -> None:
        for forecast in self.forecasts:
            change = self.climb.changes(forecast)
            chosen = forecast.select(change - temperature * self.rng.logistic(size=len(change)))
            while chosen:
                expected = change[chosen].sum()
                limit = (
                    self.fit.score + expected + 0.5 * abs(expected) + _FORECAST_ERROR * temperature
                )
                trial = self.climb.fitted(self.fit, forecast.guesses(chosen), limit, expected)
                if trial is not None and trial.score < limit + len(chosen):
                    self.fit.release()
                    self.fit, self._forecasts, self.climb.tried = trial, [], {}
                    self.climb.forecasts = []
                    self.best = min(self.best, trial, key=lambda each: each.score)
                    return
                if len(chosen) == 1:
                    key = forecast.moves[chosen[0]].key(self.fit.parameters)
                    self.climb.tried[key] = (
                        np.inf if trial is None else trial.score - self.fit.score
                    )
                chosen = chosen[: len(chosen) // 2]


def annealed(fit: Fit, climb: Climb, rng: np.random.Generator) -> Fit:
    """The best fit after heating and cooling, again and again while that gains."""
    for _ in range(_MOST_RESTARTS):
        chain = Chain(fit, climb, rng)
        if not chain.can_rewire(_REACH_WHEN_HOT):
            break
        for temperature in _TEMPERATURES:
            if not fit.effort.is_spent:
                chain.sweep(temperature)
        if chain.fit is fit:
            break
        cooled = min(climb.run(chain.fit), chain.best, key=lambda each: each.score)
        gain = fit.score - cooled.score
        if gain > LEAST_GAIN:
            fit = climb.run(cooled)
        if gain < _FORECAST_ERROR or fit.effort.is_spent:
            break
    return fit


def relaxed(fit: Fit, climb: Climb, rng: np.random.Generator) -> Fit:
    """The best fit after a search in which loops are free, and one that prunes them again.

    A tree can stand for a loop so well that no single link is worth its price.
    """
    layout, parameters = fit.model.layout, fit.parameters
    is_tree_like = layout.count_loops(parameters.pairs, parameters.size) <= layout.few_loops
    if fit.prior.radial or fit.prior.records:
        return fit
    if not is_tree_like:
        return _with_underrated_link(fit, climb)
    has_rare_junctions = 0 < parameters.size - layout.size <= layout.few_loops
    if not (has_rare_junctions or Chain(fit, climb, rng).can_rewire(_REACH_WHEN_HOT)):
        return fit
    prior = replace(fit.prior, loop_price=0.0, junction_price=max(fit.prior.junction_price, 2.0))
    try:
        free = fit.changed(prior=prior)
        if (meshed := Climb(loops_last=False).run(free)) is free:
            return fit
        priced = climb.fitted(fit, iter([meshed.parameters]), np.inf)
    except LinAlgError:
        return fit
    if priced is None:
        return fit
    onward = Climb(visited=climb.visited, spent=climb.spent)
    pruned = onward.run(priced)
    if pruned.score > fit.score - LEAST_GAIN:
        return fit
    climb.tried, climb.forecasts = onward.tried, onward.forecasts
    return pruned


def _with_underrated_link(fit: Fit, climb: Climb) -> Fit:
    """Beside a zero-injection node, other values follow a link further than a forecast sees."""
    for forecast in (each for each in climb.forecasts if each.fit is fit):
        change = np.where(forecast.kind == Kind.LINK, forecast.change, np.inf)
        for row in np.argsort(change)[:_MOST_UNDERRATED]:
            if change[row] < fit.prior.loop_price and not fit.effort.is_spent:
                trial = climb.fitted(fit, forecast.guesses([row]), np.inf)
                if trial is not None and trial.score < fit.score - LEAST_GAIN:
                    climb.tried = {}
                    return climb.run(trial)
    return fit


def without_faults(fit: Fit, climb: Climb) -> Fit:
    """The best fit after a search in which all meters are sound and no load is unmetered.

    A free factor or load can explain a wrong branch so well that no move gains beside it.
    """
    outlying = fit.parameters.outlying
    if not any(outlying[each].any() for each in _FAULTS):
        return fit
    sound = dict(outlying) | {each: np.zeros_like(outlying[each]) for each in _FAULTS}
    try:
        plain = refit(fit.changed(replace(fit.parameters, outlying=sound)), 2)
    except LinAlgError:
        return fit
    if not plain.dispersion < NEARLY_RIGHT:
        return fit  # at a plain misfit the search has had its try already
    rewired = Climb(visited=climb.visited, spent=climb.spent).run(plain)
    if rewired is plain or rewired.score > fit.score - LEAST_GAIN:
        return fit
    climb.tried, climb.forecasts = {}, []
    return climb.run(rewired)


def across_known(fit: Fit, climb: Climb) -> Fit:
    """The best fit after the new branches at one end of a known branch have moved to its other end.

    No slide does that, and one of them alone would put the known branch into their path.
    """
    best, layout, parameters = fit, fit.model.layout, fit.parameters
    for origin, target in np.r_[layout.known_pairs, layout.known_pairs[:, ::-1]].tolist():
        if len(spokes := parameters.spokes[origin]) < 2 or fit.effort.is_spent:
            continue
        pairs = np.where(parameters.pairs == origin, target, parameters.pairs)
        is_simple = len(pair_set(pairs)) == len(pairs) and target not in dict(spokes).values()
        if is_simple and layout.permits(pairs, parameters.size):
            moved = iter([replace(parameters, pairs=pairs)])
            trial = climb.fitted(fit, moved, fit.score + NEGLIGIBLE)
            best = trial if trial and trial.score < best.score - LEAST_GAIN else best
    return fit if best is fit else across_known(climb.run(best), climb)


def two_moves_on(fit: Fit, climb: Climb) -> Fit:
    """The best fit after one of the cheapest slides, or an exchange, and the best move next to it.

    Where loads move together, a bus can pose as a leaf beside the path that it is on. The way from
    there to the true wiring leads over a barrier that is too high for a hot sweep.
    """
    best = fit
    for guesses, touched in (*_cheapest_slides(fit), *islice(_exchanges(fit), _MOST_FIRST_MOVES)):
        if fit.effort.is_spent:
            break
        first = climb.fitted(fit, guesses, np.inf)
        if first is None or first.score > fit.score + 2 * _HIGHEST_BARRIER:
            continue
        best = first if first.score < best.score - LEAST_GAIN else best
        near = [each for each in rearrangements(first, splits=False) if touched >= set(each.nodes)]
        onward = Forecast(first, near)
        for second in np.argsort(onward.change)[:2]:
            if first.score + onward.change[second] < fit.score + NEGLIGIBLE:
                trial = climb.fitted(first, onward.guesses([second]), fit.score + NEGLIGIBLE)
                best = trial if trial and trial.score < best.score - LEAST_GAIN else best
    return fit if best is fit else climb.run(best)


def _cheapest_slides(fit: Fit) -> Iterator[tuple[Iterator[Parameters], set[int]]]:
    """Each one's guesses, and the nodes that it touches."""
    forecast = Forecast(fit, [each for each in near_moves(fit) if each.kind is Kind.SLIDE])
    for row in np.argsort(forecast.change)[:_MOST_FIRST_MOVES]:
        if forecast.change[row] < _HIGHEST_BARRIER:
            yield forecast.guesses([row]), forecast.moves[row].touched(fit.parameters)


def _exchanges(fit: Fit) -> Iterator[tuple[Iterator[Parameters], set[int]]]:
    """A leaf trades places with a bus that hangs on the same node and feeds others."""
    layout, parameters, far = fit.model.layout, fit.parameters, fit.bridges.far
    for leaf in np.intersect1d(far, np.flatnonzero(parameters.degree[: layout.size] == 1)).tolist():
        parent = parameters.spokes[leaf][0][1]
        for branch, other in parameters.spokes[parent]:
            if far[branch] == other < layout.size and parameters.degree[other] > 1:
                place = np.arange(parameters.size)
                place[[leaf, other]] = other, leaf
                pairs = place[parameters.pairs]
                if layout.permits(pairs, len(place)) and layout.is_supplied(pairs, len(place)):
                    yield iter([replace(parameters, pairs=pairs)]), {leaf, other, parent}


def sampled(fit: Fit, climb: Climb, rng: np.random.Generator) -> tuple[Fit, list[Sample]]:
    """The best fit that was met, and the wiring before each sweep."""
    chain = Chain(fit, climb, rng)
    samples: list[Sample] = []
    for _ in range(_RECORDED_SWEEPS):
        samples.append(samples[-1] if samples and samples[-1].fit is chain.fit else chain.sample())
        if fit.effort.is_spent:
            break
        chain.sweep(1.0)
    return (chain.best if chain.best.score < fit.score - LEAST_GAIN else fit), samples
