"""The search for the wiring under one setting.

Regroupings are judged in closed form, and only the best are fitted. The general search, which fits
every move that it considers, is kept for the meshes that this leaves in doubt.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, compress
from typing import TypeVar

import networkx as nx
import numpy as np

from pp_topoid._methods.arrays import pairs_of
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.blocks import inverse, times
from pp_topoid._methods.search.candidates import candidate_terms
from pp_topoid._methods.search.climb import Rejection
from pp_topoid._methods.search.explore import Explorer, Outcome
from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.search.moves import Move, Surroundings, apart
from pp_topoid._methods.search.quadratic import Candidates
from pp_topoid._methods.search.score import MARGIN, score
from pp_topoid._methods.search.shunts import with_shunts
from pp_topoid._methods.smart_meter import noise as nz
from pp_topoid._methods.smart_meter.forecast import Forecast
from pp_topoid._methods.smart_meter.model import ANGLE_SPREAD
from pp_topoid._methods.smart_meter.regrouping import (
    NEW,
    Regrouping,
    regrouped,
    regroupings,
    tidied,
)
from pp_topoid._methods.smart_meter.setting import Setting, point_of, voltage_levels

T = TypeVar("T")
_SINGLE_TRIALS = 4
_MOST_MOVES = 80
_MOST_STEPS = 8
# Smaller gains, in nats, are not worth a fit.
_LEAST_GAIN = 0.3
_ECHO = 0.03
_REBATE = 0.8
_FAR_OFF = 10.0  # a dispersion
_LEAST_SHARE = 0.02


class Neighbourhood(Surroundings):
    """The regroupings of a fit with their forecasts, and the exchanges that are none of them."""

    def __init__(self, fit: Fit, *, discover: bool = False) -> None:
        super().__init__(fit)
        self.listed, self.discover = len(point_of(fit).model.turn), discover
        # Where many junctions are missing, no single one explains enough to pay the full price.
        self.rebate = _REBATE * self.price / self.slope * (discover and self.slope > _FAR_OFF)

    def change_to(self, trial: Fit) -> float:
        """Of the score."""
        added = len(trial.pairs) - len(self.fit.pairs)
        return score(trial) - score(self.fit) - self.rebate * added

    @cached_property
    def changes(self) -> list[Regrouping]:
        return regroupings(self.fit, self.listed, discover=self.discover)

    @cached_property
    def forecast(self) -> Forecast:
        return Forecast(self.fit, self.changes)

    def ranking(self, below: float) -> list[tuple[float, int]]:
        """The forecast change of the score and the position of each regrouping, best first."""
        if not self.changes:
            return []
        added = np.array([(each.across == NEW) - each.merges for each in self.changes])
        change = (self.forecast.change + added * self.price) / self.slope - added * self.rebate
        return sorted((change[row], row) for row in np.flatnonzero(change < below).tolist())

    def apart(self, ranking: list[tuple[float, int]]) -> list[tuple[float, int]]:
        """Of regroupings that share a node, the first."""
        chosen, touched = [], set[int]()
        for change, row in ranking:
            if not self.changes[row].nodes & touched:
                chosen.append((change, row))
                touched |= self.changes[row].nodes
        return chosen

    @cached_property
    def slides(self) -> list[Move]:
        return []  # they are regroupings

    @cached_property
    def candidates(self) -> Candidates:
        """Without the triangle around a junction of three, which fits just as its star does."""
        fit, model = self.fit, point_of(self.fit).model
        graph = nx.Graph(np.r_[fit.pairs, pairs_of(model.known)].tolist())
        sides = [
            side
            for node in graph
            if node in model.free and graph.degree[node] <= 3
            for side in combinations(graph[node], 2)
        ]
        terms = candidate_terms(fit)
        return Candidates(
            fit, terms[~np.isin(tm.keys(terms), tm.keys(tm.branch_terms(np.array(sides))))]
        )

    def exchanges(self, below: float) -> list[Move]:
        present = set(map(frozenset, self.fit.pairs.tolist()))
        return [
            move
            for move in super().exchanges(below)
            if frozenset(move.dropped[0, :2]) ^ frozenset(move.added[0, :2]) not in present
        ]

    def additions(self, prices: float = 1.0) -> list[Move]:
        """Without loops that take so little current that errors of gain could be the cause."""
        spread = point_of(self.fit).model.angle_spread
        if spread < ANGLE_SPREAD and self.slope < 2:
            # A loop must gain more than it could by making up for angles that are held wrongly.
            prices += len(self.fit.pairs) * (ANGLE_SPREAD / spread) ** 2 / 2 / self.price
        moves = super().additions(prices)
        if not moves or self.slope > _FAR_OFF:
            return moves
        terms = np.concatenate([move.added for move in moves])
        tests = Candidates(self.fit, terms)
        step = self.fit.unpacked(times(inverse(tests.blocks), tests.gradient).ravel())
        share = abs(step * self.fit.point.leverage(terms))
        return list(compress(moves, share > _LEAST_SHARE))

    def rivals(self) -> Iterator[Rejection]:
        """Regroupings that fit about as well, by the branches that they put in doubt."""
        terms = self.fit.terms
        for change, row in self.ranking(MARGIN):
            each = self.changes[row]
            if each.across != NEW and not each.merges:
                # A junction is known only by what lies beyond it.
                unnamed = [each.across] * (max(each.one, each.other) >= self.listed)
                yield Rejection(Move(terms[each.moved + unnamed], terms[:0]), change)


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
    return fit.dispersion > 1.1 or bool(fit.model.layout.idle[in_loops].any())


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
