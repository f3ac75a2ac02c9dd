"""The whole search: several starts, each with its shunt prior, and the best of them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search.climb import Climb, Surroundings, score
from pp_topoid._methods.search.fit import Fit, polished, refit
from pp_topoid._methods.search.shunts import shunt_precision, with_shunts
from pp_topoid._methods.search.verdict import doubts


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

    @property
    def is_settled(self) -> bool:
        """It fits, and no branch but one to an idle leaf is in doubt."""
        layout, pairs = self.fit.model.layout, self.fit.pairs
        leaf = layout.idle & (np.bincount(pairs.ravel(), minlength=layout.size) == 1)
        excused = np.isin(pairs, pairs[leaf[pairs].any(axis=1)]).any(axis=1)
        return self.fits and (doubts(self.here, self.climb, layout.group)[0] | excused).all()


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

    def best(self, starts: Iterable[Fit]) -> Outcome:
        """Starts are drawn only until one leads to a settled answer."""
        outcomes: list[Outcome] = []
        for start in starts:
            if start.cost == np.inf:
                continue
            outcomes.append(self._settle(start))
            if outcomes[-1].is_settled:
                return outcomes[-1]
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
                winner.climb.note(refit(with_shunts(other.fit, winner.fit.shunt_precision)))
        return winner

    def _settle(self, fit: Fit) -> Outcome:
        if self.shunts and not np.isfinite(fit.shunt_precision).any():
            fit = refit(fit, most_steps=5)
            fit = with_shunts(fit, self._precision(fit))
        for _ in range(3):
            climb = Climb(self.tick, trials=None if self.rewire else 0)
            here = climb.run(fit)
            if not self.shunts:
                break
            precision = self._precision(here.fit)
            if _alike(precision, here.fit):
                break
            fit = with_shunts(here.fit, precision)
        exact = polished(here.fit)
        if exact is not here.fit:
            here = replace_fit(here, exact)
        return Outcome(here, climb)

    def _precision(self, fit: Fit) -> Array:
        size, pairs = fit.model.layout.size, fit.pairs
        possible, tapped = np.zeros((2, size), bool)
        possible[pairs] = True
        # Nodes that nothing else explains may have a shunt alone, such as a line open at one end.
        possible |= np.bincount(fit.model.layout.group)[fit.model.layout.group] > 1
        tapped[pairs[self.vn_kv[pairs[:, 0]] != self.vn_kv[pairs[:, 1]]]] = True
        return shunt_precision(fit, possible, tapped)


def replace_fit(here: Surroundings, fit: Fit) -> Surroundings:
    """The same statistics around values that moved by far less than their error bars."""
    here.fit = fit
    return here


def _alike(precision: Array, fit: Fit) -> bool:
    """Whether the new prior would change nothing that matters."""
    old = fit.shunt_precision
    if (np.isfinite(precision) != np.isfinite(old)).any():
        return False
    new, old = precision[np.isfinite(old)], old[np.isfinite(old)]
    return bool(((new <= 4 * old) & (old <= 4 * new)).all())
