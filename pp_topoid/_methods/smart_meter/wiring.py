"""The search for the wiring under one setting.

Regroupings are judged in closed form, and only the best are fitted. The general search, which fits
every move that it considers, is kept for the meshes that this leaves in doubt.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeVar

import networkx as nx
import numpy as np

from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.climb import Rejection
from pp_topoid._methods.search.explore import Explorer
from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.search.moves import Move, apart
from pp_topoid._methods.search.outcome import Outcome
from pp_topoid._methods.search.score import MARGIN
from pp_topoid._methods.search.shunts import with_shunts
from pp_topoid._methods.smart_meter import noise as nz
from pp_topoid._methods.smart_meter.neighbourhood import Neighbourhood
from pp_topoid._methods.smart_meter.regrouping import (
    regrouped,
    tidied,
)
from pp_topoid._methods.smart_meter.setting import Setting, voltage_levels

T = TypeVar("T")
_SINGLE_TRIALS = 4
_MOST_MOVES = 80
_MOST_STEPS = 8
# Smaller gains, in nats, are not worth a fit.
_LEAST_GAIN = 0.3
_ECHO = 0.03  # of the largest gain
_FITS = 1.1  # a dispersion


def best_wiring(setting: Setting, fit: Fit, discover: bool) -> Outcome:
    discover &= setting.hidden
    search = _Descent(setting, discover)
    here = search.run(fit)
    general = Explorer(
        vn_kv=voltage_levels(setting, here.fit),
        tick=setting.problem.tick,
        shunts=setting.uses_mean or _shows_shunts(setting, here.fit),
        rewire=not setting.radial and _is_tangled(here.fit) and _has_stalled(fit, here.fit),
    ).best([here.fit])
    fit, climb = general.fit, general.climb
    if not np.array_equal(fit.terms, here.fit.terms) or abs(fit.cost - here.fit.cost) > here.slope:
        search = _Descent(setting, discover)
        here = search.run(fit)
        if here.fit.model is not fit.model:  # the junctions have other numbers by now
            climb.visited = []
        if here.fit is not fit:
            fit, climb.rejected = here.fit, {}
    for each in (*search.refused.values(), *here.rivals()):
        climb.rejected[each.move.name] = each
    return Outcome(here if fit is here.fit else Neighbourhood(fit), climb)


def _is_tangled(fit: Fit) -> bool:
    """Whether loops may only stand in for other branches, or for the star of an idle node."""
    if fit.is_radial:
        return False
    in_loops = list(nx.k_core(nx.Graph(fit.pairs.tolist()), 2))
    return fit.dispersion > _FITS or bool(fit.model.layout.idle[in_loops].any())


def _has_stalled(before: Fit, after: Fit) -> bool:
    """After a great gain, a new linearisation comes before any dear search."""
    return after.dispersion > before.dispersion / 2


def _shows_shunts(setting: Setting, fit: Fit) -> bool:
    """Fine meters see charging even in the variation. Else shunts only hide wrong branches."""
    if tm.is_shunt(fit.terms).any():
        return True
    # Noise far below the weights explains none of the cost.
    excess = fit.cost - fit.freedom * (setting.noise.relative > nz.FLOOR_WITHOUT_MEAN.relative / 2)
    size = fit.model.layout.size
    if excess < 4 * size or setting.readings.assumed.any():
        return False
    free = refit(with_shunts(fit, np.zeros(size)), most_steps=3)
    return fit.cost - free.cost > 0.9 * excess


@dataclass
class _Descent:
    """Takes moves while the score falls. A loop comes last, since it may only hide a wrong branch.

    Attributes:
        refused: The moves that were fitted in vain since the last change.
        failed: The regroupings whose forecast was too hopeful, by the nodes that they concern.
    """

    setting: Setting
    discover: bool
    refused: dict[tuple[int, ...], Rejection] = field(default_factory=dict)
    failed: set[tuple] = field(default_factory=set)

    def run(self, fit: Fit) -> Neighbourhood:
        here, ends = Neighbourhood(fit, discover=self.discover), [np.inf]
        for _ in range(_MOST_MOVES if len(fit.pairs) else 0):
            better = self._regrouped(here)
            if better is None and (better := _finished(here.fit)) is not None:
                # Finishing may turn a short branch negative, whose price then leads in a circle.
                if np.isclose(ends, better.cost, rtol=0, atol=_LEAST_GAIN).any():
                    better = None
                else:
                    ends.append(better.cost)
            if (better := better or self._rewired(here)) is None:
                break
            if better.model is not here.fit.model:
                self.failed.clear()
            self.refused.clear()
            here = Neighbourhood(better, discover=self.discover)
            self.setting.problem.tick(f"{len(better.pairs)} branches")
        return here

    def _regrouped(self, here: Neighbourhood) -> Fit | None:
        def name(row: int) -> tuple:
            return here.changes[row].one, *here.changes[row].pairs

        ranking = [each for each in here.ranking(-_LEAST_GAIN) if name(each[1]) not in self.failed]
        # A small gain may be only the echo of a fault nearby that a large one mends.
        batch = [row for change, row in here.apart(ranking) if change < _ECHO * ranking[0][0]]
        for rows in _batches(batch, [row for _, row in ranking]):
            changes = [here.changes[row] for row in rows]
            trial = regrouped(self.setting, here.fit, changes, *here.forecast.impedances(rows))
            if here.change_to(trial := _settled(trial, here)) < -_LEAST_GAIN:
                return trial
            if len(rows) == 1:
                self.failed.add(name(rows[0]))
        return None

    def _rewired(self, here: Neighbourhood) -> Fit | None:
        for moves in self._proposals(here):
            trial = _settled(tidied(self.setting, here.after(moves)), here)
            if (change := here.change_to(trial)) < -_LEAST_GAIN:
                return trial
            if len(moves) == 1:
                self.refused[moves[0].name] = Rejection(moves[0], change)
        return None

    def _proposals(self, here: Neighbourhood) -> Iterator[list[Move]]:
        if not self.setting.radial and not here.fit.is_radial:
            yield from _batches(drops := here.drops(), drops[:1] + here.bold_drops())
        yield from _batches(apart(here.exchanges(0)), here.exchanges(MARGIN * here.slope))
        if not self.setting.radial:
            yield from _batches(loops := here.additions(), loops[:1])


def _finished(fit: Fit) -> Fit | None:
    """The optimum, unless the fit is as good as there."""
    best = refit(fit)
    return best if fit.cost - best.cost > _LEAST_GAIN * fit.dispersion else None


def _settled(trial: Fit, here: Neighbourhood) -> Fit:
    """Fitted just far enough to tell whether it scores better."""
    for _ in range(_MOST_STEPS):
        before, trial = trial, refit(trial, most_steps=1)
        lack = (here.change_to(trial) + _LEAST_GAIN) * here.slope
        if lack < 0 or not before.cost - trial.cost > 0.05 * lack:
            break
    return trial


def _batches(together: list[T], singles: list[T]) -> Iterator[list[T]]:
    """All moves that go together, then ever fewer of them, then the first few one by one."""
    count = len(together)
    while count > 1:
        yield together[:count]
        count //= 3
    yield from ([move] for move in singles[:_SINGLE_TRIALS])
