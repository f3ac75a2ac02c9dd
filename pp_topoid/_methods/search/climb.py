"""Local search over topologies: add, drop and exchange branches while the score improves."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.fit import Fit, refit
from pp_topoid._methods.search.moves import Move, Surroundings, apart
from pp_topoid._methods.search.score import MARGIN, score, tempered
from pp_topoid._methods.search.stars import restarred

_PATIENCE = 8
_FAR_MISS = 6 * MARGIN


def trials_for(fit: Fit) -> int:
    """A limit of effort, which falls where each trial is dear."""
    size = fit.model.layout.size
    affordable = 5e9 / (max(len(fit.terms), size) * fit.model.width) ** 3
    return int(np.clip(affordable, 40 if size < 500 else 12, 15 * size + 60))


def _affordable_guesses(fit: Fit) -> int:
    return int(np.clip(1e8 / (fit.model.layout.size * fit.model.width) ** 3, 12, 400))


def thinned(fit: Fit) -> Fit:
    """A start has many spare branches, and fitting them to the end would be wasted."""
    for _ in range(5):
        here = Surroundings(refit(fit, most_steps=2))
        if here.slope < 2 and (spare := here.drops()):
            pruned = here.after(spare)
            return pruned if score(pruned) < score(here.fit) else here.fit
        if here.fit is fit or here.slope < 2:
            return here.fit
        fit = here.fit
    return fit


def _name(fit: Fit) -> bytes:
    return np.sort(tm.keys(fit.terms)).tobytes()


class Rejection(NamedTuple):
    """A move, and by how much it worsened the score when it was tried."""

    move: Move
    change: float


@dataclass
class Climb:
    """One search under one model. It remembers what it has tried.

    Attributes:
        trials: How many more moves it may try.
        visited: The score and the branches of wirings that it has passed or was shown.
        stars: The wirings around idle nodes for which it has sought a sparser equal.
        rivalled: The keys of branches for which another search has found a rival.
    """

    tick: Callable[[str], None]
    trials: int
    visited: list[tuple[float, Array]] = field(default_factory=list)
    rejected: dict[tuple[int, ...], Rejection] = field(default_factory=dict)
    stars: set[bytes] = field(default_factory=set)
    rivalled: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    _left: set[bytes] = field(default_factory=set)

    def run(self, fit: Fit) -> Surroundings:
        here = Surroundings(self.note(refit(thinned(fit) if self.trials else fit)))
        costs, stale = [here.fit.cost], False
        while here.fit.cost < np.inf and self.trials > 0:
            better = self._improve(here, weak_additions=not stale)
            if better is None and stale:
                # Flows couple distant branches, so near misses get another chance at the end.
                self._forget(lambda each: each.change < _FAR_MISS)
                stale = False
                continue
            if better is None:
                break
            self._reconsider(here.fit, better)
            stale = any(each.change < _FAR_MISS for each in self.rejected.values())
            here = Surroundings(self.note(refit(better, most_steps=10)))
            self.tick(f"{len(better.pairs)} branches")
            costs.append(here.fit.cost)
            # A fit that is far off and merely creeps will not arrive.
            if here.slope > 3 and len(costs) > _PATIENCE and costs[-1] > 0.7 * costs[-_PATIENCE]:
                self.trials = 0
        return here

    def note(self, fit: Fit) -> Fit:
        self.visited.append((score(fit), tm.keys(fit.terms[fit.is_branch])))
        return fit

    def _forget(self, unwanted: Callable[[Rejection], bool]) -> None:
        self.rejected = {name: each for name, each in self.rejected.items() if not unwanted(each)}

    def _reconsider(self, before: Fit, after: Fit) -> None:
        """A move that failed may work once a branch next to it has changed."""
        changed = np.setxor1d(tm.keys(before.terms), tm.keys(after.terms))
        both = np.r_[before.terms, after.terms]
        nodes = set(both[np.isin(tm.keys(both), changed), 2:].flat)
        self._forget(lambda each: bool(each.move.nodes & nodes))

    def _improve(self, here: Surroundings, weak_additions: bool) -> Fit | None:
        present = score(here.fit)
        self._left.add(_name(here.fit))
        for other in restarred(here.fit, self.stars) if here.slope < 2 else ():
            trial = self.note(refit(other, most_steps=6))
            # Between equals, the idle nodes' stronger ties decide.
            growth = np.log(trial.strength / here.fit.strength)[here.fit.model.layout.idle].sum()
            if self._gains(trial, score(trial) - present + (-1.5 if growth > 0.2 else 0.5)):
                return trial
        for moves in self._proposals(here, weak_additions):
            self.trials -= 1
            if (trial := here.after(moves)).cost < np.inf:
                prices = score(trial) - tempered(trial.cost, trial)
                room = present + MARGIN - prices - tempered(here.fit.cost, trial)
                # A sign's price may lapse during the refit, so a trial is given room for one.
                worth = here.fit.cost + here.slope * room + here.price
                trial = self.note(refit(trial, most_steps=6, worth_below=worth))
            change = score(trial) - present
            if self._gains(trial, change, drops=not len(moves[0].added)):
                return trial
            if len(moves) == 1:
                self.rejected[moves[0].name] = Rejection(moves[0], change)
            if self.trials <= 0:
                break
        return None

    def _gains(self, trial: Fit, change: float, drops: bool = False) -> bool:
        """A refit may raise the price of a sign, so a small gain could lead round in circles.

        While much is unexplained, a small gain is only the last refit going on.
        """
        excess = 0 if drops else trial.freedom * (1 - 1.2 / trial.dispersion)
        return change < -max(MARGIN if _name(trial) in self._left else 0.5, 0.01 * excess)

    def _proposals(self, here: Surroundings, weak_additions: bool) -> Iterator[list[Move]]:
        """The surest moves first. A weak addition comes last: it may only hide a wrong branch."""
        if here.slope >= 2:
            yield from self._batches(here.additions())
        yield from self._batches(here.drops())
        yield from self._batches(here.additions(prices=10))
        yield from self._singles(here.bold_drops() + here.joint_drops())
        offers = here.exchanges(0) + here.reversals() + here.slides + here.exchanges(np.inf)
        rewirings = self._untried(list({move.name: move for move in offers}.values()))
        affordable = _affordable_guesses(here.fit)
        if rewirings and (ranking := here.ranked(rewirings[:affordable])):
            for change, move in ranking:
                if change > _FAR_MISS:
                    self.rejected[move.name] = Rejection(move, change)
            # In noise the first improvement often leads astray, while the best one rarely does.
            gains = [move for change, move in ranking if change < min(0, 0.3 * ranking[0][0])]
            yield from self._batches(apart(gains))
            rewirings = [move for _, move in ranking] + rewirings[affordable:]
        else:
            yield from self._batches(apart(self._untried(here.exchanges(-here.slope))))
        # Leave half of the effort for what follows.
        yield from self._singles(self._untried(rewirings)[: self.trials // 2])
        if weak_additions:
            yield from self._batches(additions := here.additions())
            yield from self._singles(additions + here.drops() + rewirings)

    def _batches(self, moves: list[Move]) -> Iterator[list[Move]]:
        """All moves, then ever fewer of the first ones."""
        moves = self._untried(moves)
        count = len(moves)
        while count > 1:
            yield moves[:count]
            count //= 4
        yield from self._singles(moves[:1])

    def _singles(self, moves: list[Move]) -> Iterator[list[Move]]:
        return ([move] for move in moves if move.name not in self.rejected)

    def _untried(self, moves: list[Move]) -> list[Move]:
        return [move for move in moves if move.name not in self.rejected]
