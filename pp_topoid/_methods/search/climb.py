"""Local search over topologies: add, drop and exchange branches while the score improves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.candidates import candidate_terms
from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.search.quadratic import Active, Candidates, Swap, predicted_step

# A wiring that scores within this many nats of the best one explains the data about as well.
MARGIN = 9.0
_PATIENCE = 8
Move = tuple[list[int], list[int]]  # positions of terms to drop, and of candidates to add


def price_of_a_branch(size: int) -> float:
    """In nats. Among N² pairs, chance alone gives gains near ln N²; the rest is room for noise
    that is not quite Gaussian or circular."""
    return 1.5 * (2 * np.log(size) + 5)


def score(fit: Fit) -> float:
    """The cost plus a price per branch, doubled for a capacitive or negative one.

    Beyond its expected value the cost counts logarithmically, as if the noise were refitted. So
    understated noise does not buy false branches.
    """
    priced = np.count_nonzero(~tm.is_shunt(fit.terms)) + np.count_nonzero(
        ~tm.is_physical(fit.admittance)
    )
    return _tempered(fit.cost, fit) + price_of_a_branch(fit.model.layout.size) * priced


def _tempered(cost: float, fit: Fit) -> float:
    knee = fit.model.expected_cost
    return cost if cost <= knee else knee * (1 + np.log(cost / knee))


class Surroundings:
    """The Gauss-Newton view from one fit, computed as far as it is needed."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self.slope = max(1.0, fit.cost / fit.model.expected_cost)
        self.price = price_of_a_branch(fit.model.layout.size) * self.slope

    @cached_property
    def active(self) -> Active:
        return Active(self.fit)

    @cached_property
    def candidates(self) -> Candidates:
        return Candidates(self.fit, candidate_terms(self.fit))

    @cached_property
    def swaps(self) -> list[Swap]:
        if not len(self.fit.pairs) or not len(self.candidates.terms):
            return []
        return self.candidates.swaps(self.active, 3 * MARGIN * self.slope)

    def drops(self) -> list[Move]:
        if not len(self.fit.terms):
            return []
        odd = self.fit.is_branch & ~tm.is_physical(self.fit.values)
        return [([term], []) for term in self.active.dispensable(self.price * (1 + odd))]

    def bold_drops(self) -> list[Move]:
        """Insignificant branches in loops, which may yet carry a current that others can take."""
        fit, moves = self.fit, []
        if not len(fit.pairs):
            return []
        share = self.active.significance / (self.price + self.active.rounding)
        layout, branches = fit.model.layout, np.flatnonzero(fit.is_branch)
        islands = layout.islands(fit.pairs).max()
        for row in np.argsort(share[branches])[: np.count_nonzero(share[branches] < 1)]:
            term, others = int(branches[row]), np.delete(fit.pairs, row, axis=0)
            if layout.islands(others).max() == islands and not self.active.would_fade(term):
                moves.append(([term], list[int]()))
        return moves

    def additions(self) -> list[Move]:
        most = max(4, self.fit.model.layout.size // 4)
        return [([], [term]) for term in self.candidates.worthwhile(self.price, most)]

    def exchanges(self, below: float) -> list[Move]:
        return [([each.dropped], [each.added]) for each in self.swaps if each.change < below]

    def apart(self, moves: list[Move]) -> list[Move]:
        """The first of all moves that share a node."""
        chosen, touched = [], set[int]()
        for dropped, added in moves:
            nodes = {*self.fit.terms[dropped, :2].flat, *self.candidates.terms[added, :2].flat}
            if not nodes & touched:
                chosen.append((dropped, added))
                touched |= nodes
        return chosen

    def name(self, move: Move) -> tuple[int, ...]:
        added = self.candidates.terms[move[1]] if move[1] else self.fit.terms[:0]
        return (*-tm.keys(self.fit.terms[move[0]]), *tm.keys(added))

    def after(self, moves: list[Move]) -> Fit:
        """The best of three guesses at the values after the moves."""
        fit = self.fit
        dropped = [term for move in moves for term in move[0]]
        new = [term for move in moves for term in move[1]]
        added = self.candidates.terms[new] if new else fit.terms[:0]
        # A phase shift goes with its branch.
        lost = tm.keys(tm.skew_terms(fit.terms[dropped, 2:]))
        kept = ~np.isin(tm.keys(fit.terms), lost)
        kept[dropped] = False
        terms, values = np.r_[fit.terms[kept], added], np.r_[fit.values[kept], np.zeros(len(new))]
        if not len(terms):
            return fit.with_terms(terms, values)
        step = predicted_step(fit, kept, added)
        guesses = [values + step]
        if new and dropped:
            # The new branch carries the old one's current, over its own voltage drop.
            distance = fit.model.layout.distance + np.finfo(float).tiny
            shorter = np.sqrt(distance[*fit.terms[dropped, :2].T] / distance[*added[:, :2].T])
            carried = fit.values[dropped] * np.where(tm.is_physical(fit.values[dropped]), 1, -1)
            guesses += [np.r_[fit.values[kept], carried * each] for each in (1, shorter)]
        else:
            guesses.append(values + fit.bent(terms, step))
        return min((fit.with_terms(terms, each) for each in guesses), key=lambda each: each.cost)


@dataclass
class Climb:
    """One search under one model. It remembers the wirings that it has scored.

    Attributes:
        trials: How many more moves it may try. The default falls with the cost of one trial.
    """

    tick: Callable[[str], None]
    trials: float | None = None
    visited: list[tuple[float, Array]] = field(default_factory=list)
    rejected: set[tuple[int, ...]] = field(default_factory=set)

    def run(self, fit: Fit) -> Surroundings:
        size = fit.model.layout.size
        if self.trials is None:
            self.trials = np.clip(5e8 / (size * fit.model.width) ** 3, 40, 12 * size + 60)
        here = Surroundings(refit(fit, most_steps=2))
        # A start has many spare branches, and fitting them to the end would be wasted.
        if self.trials and here.slope < 2 and (spare := here.drops()):
            pruned = here.after(spare)
            here = Surroundings(pruned) if score(pruned) < score(here.fit) else here
        here = Surroundings(self.note(refit(here.fit)))
        costs = [here.fit.cost]
        while here.fit.cost < np.inf and (better := self._improve(here)) is not None:
            here = Surroundings(self.note(refit(better)))
            costs.append(here.fit.cost)
            # A fit that is far off and merely creeps will not arrive.
            if here.slope > 3 and len(costs) > _PATIENCE and costs[-1] > 0.7 * costs[-_PATIENCE]:
                self.trials = 0
            self.tick(f"{len(better.pairs)} branches")
        return here

    @property
    def exhausted(self) -> bool:
        return self.trials is not None and self.trials <= 0

    def note(self, fit: Fit) -> Fit:
        self.visited.append((score(fit), tm.keys(fit.terms[fit.is_branch])))
        return fit

    def _improve(self, here: Surroundings) -> Fit | None:
        to_beat = score(here.fit) - 0.1
        for moves in self._proposals(here):
            if self.exhausted:
                return None
            assert self.trials is not None
            self.trials -= 1
            trial = here.after(moves)
            if trial.cost == np.inf:
                continue
            allowance = to_beat + MARGIN - (score(trial) - _tempered(trial.cost, trial))
            worth = here.fit.cost + here.slope * (allowance - _tempered(here.fit.cost, trial))
            # Sign prices may lapse during the refit, so a trial is given room for one.
            trial = self.note(refit(trial, most_steps=6, worth_below=worth + here.price))
            if score(trial) < to_beat:
                return trial
            if len(moves) == 1:
                self.rejected.add(here.name(moves[0]))
        return None

    def _proposals(self, here: Surroundings) -> Iterator[list[Move]]:
        """Batches that shrink by quarters while they fail, and then single moves."""
        kinds = [here.drops, here.additions][:: 1 if here.slope < 2 else -1]
        kinds.append(lambda: here.apart(self._untried(here, here.exchanges(-here.slope))))
        kinds.insert(2, here.bold_drops)
        singles = []
        for kind in kinds:
            moves = self._untried(here, kind())
            if kind == here.bold_drops:
                yield from ([move] for move in moves)
                continue
            count = len(moves)
            while count > 1:
                yield moves[:count]
                count //= 4
            yield from ([move] for move in moves[:1])
            singles += moves[1:]
        singles += here.exchanges(np.inf)
        for move in singles:
            if self._untried(here, [move]):
                yield [move]

    def _untried(self, here: Surroundings, moves: list[Move]) -> list[Move]:
        return [move for move in moves if here.name(move) not in self.rejected]
