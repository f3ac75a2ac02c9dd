"""The whole search: several starts, each with its shunt prior, and the best of them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search.climb import Climb, trials_for
from pp_topoid._methods.search.fit import Fit, polished, refit
from pp_topoid._methods.search.moves import Surroundings
from pp_topoid._methods.search.score import score
from pp_topoid._methods.search.shunts import shunt_precision, with_shunts
from pp_topoid._methods.search.verdict import doubts

# Residuals, against the noise, of a fit that is about right and of a start that cannot rival it.
_NEAR, _HOPELESS = 3.0, 100.0


@dataclass(frozen=True)
class Outcome:
    here: Surroundings
    climb: Climb

    @property
    def fit(self) -> Fit:
        return self.here.fit

    @property
    def fits(self) -> bool:
        """Whether the noise explains the cost."""
        return self.fit.cost < 1.1 * self.fit.freedom + 4 * self.fit.freedom**0.5

    @cached_property
    def certainty(self) -> float:
        """The share of branches that are confident, or next to an idle leaf and so never can be."""
        layout, pairs = self.fit.model.layout, self.fit.pairs
        leaf = layout.idle & (np.bincount(pairs.ravel(), minlength=layout.size) == 1)
        excused = np.isin(pairs, pairs[leaf[pairs].any(axis=1)]).any(axis=1)
        sure = doubts(self.here, self.climb, layout.group)[0] | excused
        return float(sure.mean()) if len(sure) else 1.0


@dataclass(frozen=True, kw_only=True)
class Explorer:
    """Runs the search.

    Attributes:
        vn_kv: Each node's voltage level; a branch between two levels may have a tap.
        shunts: Whether the model has shunts at all.
        rewire: If false, only values and shunts are fitted.
    """

    vn_kv: Array
    tick: Callable[[str], None]
    shunts: bool = True
    rewire: bool = True

    def best(self, starts: Iterable[Fit], spare: Iterable[Fit] = ()) -> Outcome:
        """Starts are drawn only until one leads to an answer without doubts.

        The spare ones are drawn if no other fits, or if loops are in doubt although the data are
        good enough to settle most branches.
        """
        outcomes: list[Outcome] = []
        for group in (starts, spare):
            for start in group:
                if start.cost == np.inf:
                    continue
                start = self._prepared(start)
                best = min((each.fit.dispersion for each in outcomes), default=np.inf)
                if best < _NEAR and start.dispersion > _HOPELESS:
                    continue
                outcomes.append(self._settle(start))
                if outcomes[-1].fits and outcomes[-1].certainty == 1:
                    return outcomes[-1]
            if any(each.fits and (each.certainty < 0.7 or each.fit.is_radial) for each in outcomes):
                break
        if not outcomes:
            raise NotIdentifiableError(
                "No grid could be fitted to these readings. Check their units and signs, and "
                "that the loads vary from step to step."
            )
        if len(outcomes) == 1:
            return outcomes[0]
        widest = np.min([each.fit.shunt_precision for each in outcomes], axis=0)
        winner = min(outcomes, key=lambda each: score(refit(with_shunts(each.fit, widest))))
        for other in outcomes:
            if other is not winner:
                rival = winner.climb.note(refit(with_shunts(other.fit, winner.fit.shunt_precision)))
                offset = score(rival) - score(other.fit)
                winner.climb.visited += [
                    (value + offset, keys) for value, keys in other.climb.visited
                ]
        return winner

    def _prepared(self, fit: Fit) -> Fit:
        if not self.shunts or np.isfinite(fit.shunt_precision).any():
            return fit
        fit = refit(fit, most_steps=5)
        # Shunts would hide a nearly right start's wrong branches.
        if fit.dispersion < 1.5:
            return fit
        return refit(with_shunts(fit, self._precision(fit)), most_steps=5)

    def _settle(self, fit: Fit) -> Outcome:
        for _ in range(3):
            climb = Climb(self.tick, trials_for(fit) if self.rewire else 0)
            here = climb.run(fit)
            if not self.shunts or _alike(precision := self._precision(here.fit), here.fit):
                break
            fit = with_shunts(here.fit, precision)
        if here.fit.cost < 0.1 * here.fit.freedom:
            here = Surroundings(self._exact(here.fit))
        return Outcome(here, climb)

    def _exact(self, fit: Fit) -> Fit:
        """Data far more exact than the noise assumed need no prior, and deserve more steps."""
        fit = polished(fit)
        if not self.shunts or fit.model.expected_cost < 2 * (len(fit.pairs) + len(self.vn_kv)):
            return fit
        free = polished(with_shunts(fit, np.where(self._possible(fit), 0.0, np.inf)))
        return free if free.cost < 0.01 * fit.cost and fit.cost > 1e-6 else fit

    def _possible(self, fit: Fit) -> Array:
        """Nodes with a branch, new or known: beside the latter may be a line open at one end."""
        group = fit.model.layout.group
        possible = np.bincount(group)[group] > 1
        possible[fit.pairs] = True
        return possible

    def _precision(self, fit: Fit) -> Array:
        if fit.dispersion > _NEAR:  # a prior learnt from a wrong grid would keep it wrong
            return np.where(self._possible(fit), 0.0, np.inf)
        tapped, pairs = np.zeros(len(self.vn_kv), bool), fit.pairs
        tapped[pairs[self.vn_kv[pairs[:, 0]] != self.vn_kv[pairs[:, 1]]]] = True
        return shunt_precision(fit, self._possible(fit), tapped)


def _alike(precision: Array, fit: Fit) -> bool:
    """Whether the new prior would change nothing that matters."""
    old = fit.shunt_precision
    if (np.isfinite(precision) != np.isfinite(old)).any():
        return False
    new, old = precision[np.isfinite(old)], old[np.isfinite(old)]
    return bool(((new <= 4 * old) & (old <= 4 * new)).all())
