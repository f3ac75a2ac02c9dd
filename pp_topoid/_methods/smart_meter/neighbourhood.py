"""The moves that are worth trying from one fit to smart meters."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, compress

import networkx as nx
import numpy as np

from pp_topoid._methods.arrays import pairs_of
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.blocks import inverse, times
from pp_topoid._methods.search.candidates import candidate_terms
from pp_topoid._methods.search.climb import Rejection
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.search.moves import Move, Surroundings, apart
from pp_topoid._methods.search.quadratic import Candidates
from pp_topoid._methods.search.score import MARGIN, score
from pp_topoid._methods.smart_meter.forecast import Forecast
from pp_topoid._methods.smart_meter.model import ANGLE_SPREAD
from pp_topoid._methods.smart_meter.regrouping import (
    NEW,
    Regrouping,
    regroupings,
)
from pp_topoid._methods.smart_meter.setting import point_of

_FAR_OFF = 10.0  # a dispersion
_REBATE = 0.8  # of a branch's price
_LEAST_SHARE = 0.02  # of the current between a loop's ends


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
        return apart(ranking, lambda each: self.changes[each[1]].nodes)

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
