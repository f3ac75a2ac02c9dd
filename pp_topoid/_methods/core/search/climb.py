"""Local search: takes the moves that a forecast favours, as long as the real score improves."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from scipy.linalg import LinAlgError

from pp_topoid._methods.arrays import Array, pair_set
from pp_topoid._methods.core.fit.gauss_newton import Fit, refit
from pp_topoid._methods.core.model.parameters import Parameters
from pp_topoid._methods.core.search import moves as mv
from pp_topoid._methods.core.search.forecast import Forecast, rearranged_terms
from pp_topoid._methods.core.search.star_mesh import equivalents, sparser

# Smaller gains are not worth a refit, and could lead round in circles.
LEAST_GAIN = 0.3
# From one wiring, so many single moves may fail before its forecast counts as used up.
_PATIENCE = 6
# A move that changes no other impedance by more than this share stays within the expansion.
_SAFE_REACH = 0.3
# Gains and shunts leave the variation of a mesh with a lower reduced χ² than this. More is wiring.
_ROUGH = 10.0
# A move that failed by this many nats is not tried again when a neighbour has changed.
_FAR_MISS = 300.0
# A move that is forecast to take this share of the misfit is not given up at once.
_TELLING_SHARE = 0.3
# A forecast costs the square of the coordinates for each move; all get this many operations.
_FORECAST_OPERATIONS = 1.5e8
_LEAST_MOVES_PER_BRANCH = 1.0
# So few moves are forecast sooner than they are screened.
_FEW_MOVES = 200
# A move that costs this many nats on its own is no rival, whatever the other values make up for.
_OUT_OF_REACH = 3000.0


def affordable(fit: Fit) -> int:
    length = len(fit.precision) * fit.model.layout.phases + 100
    return int(max(_FORECAST_OPERATIONS / length**2, _LEAST_MOVES_PER_BRANCH * fit.n_branches, 100))


def near_moves(fit: Fit) -> list[mv.Move]:
    """Removals, and as many rearrangements as are affordable, by their effect on their own."""
    layout, parameters = fit.model.layout, fit.parameters
    weakly_meshed = layout.count_loops(parameters.pairs, parameters.size) <= layout.few_loops
    moves = mv.rearrangements(fit, splits=weakly_meshed)
    if len(moves) > (most := 2 * affordable(fit)) or (len(moves) > _FEW_MOVES and fit.is_explained):
        terms = rearranged_terms(fit, moves)
        own = np.trace(terms.own_information(), axis1=1, axis2=2) / 2 + np.finfo(float).tiny
        gain = (
            (terms.gradient(fit.point.residual).reshape(-1, 2) ** 2).sum(axis=1)
            / own
            / fit.dispersion
        )
        branch = np.array([each.branch for each in moves])
        wald = abs(fit.parameters.impedance) ** 2 / np.hypot(*fit.deviations) ** 2
        unlike = _unlikeness(fit, terms.response, terms.flow, branch)
        loss = np.where(branch < 0, fit.prior.junction_price, unlike * wald[branch])
        rank = (loss + 5) / (gain + 1)
        most = min(most, int(np.sum(rank < _OUT_OF_REACH)) if fit.is_explained else most)
        moves = [moves[each] for each in np.argsort(rank)[:most]]
    return mv.removals(fit) + moves


def _unlikeness(fit: Fit, response: Array, flow: Array, branch: Array) -> Array:
    """sin² of the angle between a branch's derivative before a slide and after it."""
    alike = np.ones(len(branch))
    for after, before in zip((response, flow), fit.point.branch_modes, strict=True):
        after, before = after.reshape(len(branch), -1), before[branch].reshape(len(branch), -1)
        norms = np.vecdot(after, after).real * np.vecdot(before, before).real
        alike *= abs(np.vecdot(after, before)) ** 2 / (norms + np.finfo(float).tiny)
    return (1 - alike).clip(0)


def far_moves(fit: Fit, *, links: bool = True) -> list[mv.Move]:
    """As many reattachments and links as are affordable."""
    ranked = sorted(mv.far_moves(fit, links=links), key=lambda each: each[0])
    reach = np.log(10 * _OUT_OF_REACH) if fit.is_explained else np.inf
    spare = set(fit.prior.records) - pair_set(fit.parameters.pairs)
    moves = [mv.Move(mv.Kind.LINK, -1, pair) for pair in sorted(spare) if links]
    moves = list(dict.fromkeys(moves + [move for rank, move in ranked if rank < reach]))
    return [
        move
        for kind, share in ((mv.Kind.REATTACH, 0.5), (mv.Kind.LINK, 1))
        for move in [each for each in moves if each.kind is kind][: int(share * affordable(fit))]
    ]


@dataclass
class Climb:
    """One search under one model and prior. It remembers what it has tried.

    Attributes:
        loops_last: Tries links only when nothing else helps, since one can hide any wrong branch.
        tried: The real change of the score by moves that failed.
        visited: The score of every wiring that was fitted.
        spent: The dear trials that were made, which no later search of this start repeats.
        forecasts: From the fit at which it ended.
    """

    loops_last: bool = True
    tried: dict[tuple[int, ...], float] = field(default_factory=dict)
    visited: list[tuple[float, Parameters]] = field(default_factory=list)
    forecasts: list[Forecast] = field(default_factory=list)
    spent: set[bytes] = field(default_factory=set)

    def run(self, fit: Fit, tiers: int | None = None) -> Fit:
        """With `tiers`, it stops where that many kinds of proposal, the cheapest, gain nothing."""
        while not fit.effort.is_spent and (better := self._improved(fit, tiers)):
            before, after = (_named_pairs(each.parameters) for each in (fit, better))
            changed = {node for pair in before ^ after for node in pair}
            self.tried = {
                key: value
                for key, value in self.tried.items()
                if changed.isdisjoint(key)
                or (value > _FAR_MISS and better.dispersion > 0.8 * fit.dispersion)
            }
            fit.release()
            fit, self.forecasts = refit(better, 4), []
        return fit

    def _improved(self, fit: Fit, tiers: int | None) -> Fit | None:
        self.forecasts = []
        only_thin = fit.is_explained or not (self.loops_last or fit.varying_dispersion > _ROUGH)
        for moves in islice(self._proposals(fit), 1 if tiers and only_thin else tiers):
            forecast = Forecast(fit, moves)
            self.forecasts.append(forecast)
            if better := self._attempted(forecast):
                return better
        del self.forecasts[0]
        if tiers:
            return None
        if not fit.is_explained and (better := self._persisted(fit)):
            return better
        for guess in equivalents(fit, self.spent):
            trial = self.fitted(fit, iter([guess]), np.inf)
            if trial is not None and trial.score < fit.score - LEAST_GAIN:
                return trial
            if fit.effort.is_spent:
                break
        return None

    def _persisted(self, fit: Fit) -> Fit | None:
        """A move that should take much of the misfit, from each of its guesses and for longer.

        It changes the values so far that the guess of the least cost may lie in the wrong valley.
        """
        forecast = min(self.forecasts, key=lambda each: each.change.min(initial=0))
        if -forecast.change.min(initial=0) < _TELLING_SHARE * fit.excess:
            return None
        row = int(np.argmin(forecast.change))
        if (key := np.array(forecast.moves[row].key(fit.parameters)).tobytes()) in self.spent:
            return None
        self.spent.add(key)
        for guess in forecast.guesses([row]):
            if fit.effort.is_spent:
                break
            with suppress(LinAlgError):
                trial = refit(fit.changed(guess), converged=LEAST_GAIN)
                if trial.score < fit.score - LEAST_GAIN:
                    return trial
        return None

    def note_ties(self, fit: Fit) -> None:
        """Stars and meshes that are as sparse and fit as well: no prior is worth trusting there."""
        for guess in sparser(fit, set()):
            trial = None if fit.effort.is_late else self.fitted(fit, iter([guess]), np.inf)
            if trial is not None and trial.n_branches <= fit.n_branches:
                worse = (trial.point.cost - fit.point.cost) / fit.dispersion
                signs = trial.value_prices.sum() - fit.value_prices.sum()
                self.visited.append((fit.score + worse + signs, trial.parameters))

    def _proposals(self, fit: Fit) -> Iterator[list[mv.Move]]:
        yield mv.removals(fit)
        if self.loops_last:
            yield near_moves(fit)
            if not fit.is_explained:
                yield far_moves(fit, links=False)
            yield far_moves(fit)
        else:
            yield near_moves(fit) + far_moves(fit)

    def changes(self, forecast: Forecast) -> Array:
        """The forecast, with the real change for moves that were tried."""
        change = forecast.change.copy()
        for row in np.flatnonzero(change < 10) if self.tried else ():
            change[row] = self.tried.get(
                forecast.moves[row].key(forecast.fit.parameters), change[row]
            )
        return change

    def _attempted(self, forecast: Forecast) -> Fit | None:
        """All favoured moves, then ever fewer of the first ones, then others on their own."""
        fit, change = forecast.fit, self.changes(forecast)
        change = np.where(change < -LEAST_GAIN, change, np.inf)
        chosen, failures = forecast.select(change), 0
        while chosen and failures < _PATIENCE and not fit.effort.is_spent:
            trial = self.fitted(fit, forecast.guesses(chosen), fit.score + 10, change[chosen].sum())
            real = np.inf if trial is None else trial.score - fit.score
            if real < -LEAST_GAIN:
                return trial
            if len(chosen) > 1:
                # The moves that ask least of the other values are the safest.
                safe = [row for row in chosen if forecast.reach[row] < _SAFE_REACH]
                chosen = safe if 0 < len(safe) < len(chosen) else chosen[: max(len(chosen) // 3, 1)]
                continue
            self.tried[forecast.moves[chosen[0]].key(fit.parameters)] = max(real, 0)
            change[chosen[0]], failures = np.inf, failures + 1
            chosen = forecast.select(change)[: max(1, 8 // failures)]
        return None

    def fitted(
        self, fit: Fit, guesses: Iterator[Parameters], worth_below: float, expected: float = 0.0
    ) -> Fit | None:
        """The best guess after a few steps, or None if none can be computed."""
        enough = fit.point.cost + fit.dispersion * (0.5 * min(expected, 0) + 20)
        try:
            if (trial := fit.best_of(guesses, enough)) is None:
                return None
            trial = refit(trial, 5, worth_below=worth_below, converged=LEAST_GAIN)
            self.visited.append((trial.score, trial.parameters))
        except LinAlgError:
            return None
        return trial


def _named_pairs(parameters: Parameters) -> set[tuple[int, int]]:
    return pair_set(parameters.names[parameters.pairs])
