"""What the searches hand back."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.climb import Climb
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.search.moves import Surroundings
from pp_topoid._methods.search.score import score
from pp_topoid._methods.search.verdict import doubts

# A cost below this is the arithmetic's own.
ROUNDING_COST = 1e-6


class Walked(NamedTuple):
    """What a wider search found: other wirings, and the keys of branches that have a rival.

    Attributes:
        closer: Where a fit is far inside the noise, the wiring that leaves the least residual.
    """

    fits: list[Fit]
    rivalled: Array
    closer: Fit | None = None

    @property
    def fit(self) -> Fit:
        return min(self.fits, key=score)


class Patch(NamedTuple):
    """A fit over some `nodes` around suspect `centres`, and the other terms, which are `held`."""

    fit: Fit
    held: Fit
    nodes: Array
    centres: Array

    def whole(self, fit: Fit) -> Fit:
        terms = np.r_[self.held.terms, np.r_[self.nodes, tm.GROUND][fit.terms]]
        return self.held.with_terms(terms, np.r_[self.held.values, fit.values])


@dataclass(frozen=True)
class Outcome:
    here: Surroundings
    climb: Climb

    @property
    def fit(self) -> Fit:
        return self.here.fit

    @property
    def fits(self) -> bool:
        return is_explained(self.fit)

    @property
    def is_final(self) -> bool:
        return self.fits and self.certainty == 1

    @cached_property
    def certainty(self) -> float:
        """The share of branches that are confident, or next to an idle leaf and so never can be."""
        layout, pairs = self.fit.model.layout, self.fit.pairs
        leaf = self.fit.idle_leaves
        excused = np.isin(pairs, pairs[leaf[pairs].any(axis=1)]).any(axis=1)
        sure = doubts(self.here, self.climb, layout.group)[0] | excused
        return float(sure.mean()) if len(sure) else 1.0


def is_explained(fit: Fit) -> bool:
    """Whether the noise explains the cost."""
    return fit.cost < 1.1 * fit.freedom + 4 * fit.freedom**0.5
