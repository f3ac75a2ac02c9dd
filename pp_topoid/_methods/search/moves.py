"""The moves that are worth trying from one fit, and the values to try them with."""

from collections import defaultdict
from collections.abc import Callable, Set
from functools import cached_property
from itertools import combinations
from operator import attrgetter
from typing import NamedTuple, TypeVar

import numpy as np

from pp_topoid._methods.arrays import Array, components
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.candidates import candidate_terms
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.search.quadratic import Active, Candidates, predicted_step
from pp_topoid._methods.search.score import MARGIN, price_of_a_branch, tempered
from pp_topoid._methods.search.swaps import Exchanges, Swap

T = TypeVar("T")
# Next to a branch of less significance than this, the expansion is no safe guide.
_FAINT = 15 * MARGIN


class Move(NamedTuple):
    """Terms to drop and to add. If there are both, they correspond one to one."""

    dropped: Array
    added: Array

    @property
    def name(self) -> tuple[int, ...]:
        return (*-tm.keys(self.dropped), *tm.keys(self.added))

    @property
    def nodes(self) -> set[int]:
        return set(np.r_[self.dropped, self.added][:, 2:].flat)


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
        return Exchanges(self.active, self.candidates).below(3 * MARGIN * self.slope)

    def drops(self) -> list[Move]:
        fit = self.fit
        if not len(fit.terms):
            return []
        odd = fit.is_branch & ~tm.is_physical(fit.values)
        spare = self.active.dispensable(self.price * (1 + odd))
        return [Move(fit.terms[[term]], fit.terms[:0]) for term in spare]

    def bold_drops(self) -> list[Move]:
        """Insignificant branches in loops, which may yet carry a current that others can take."""
        fit, moves = self.fit, []
        if fit.is_radial:
            return []
        share = self.active.significance / (self.price + self.active.rounding)
        layout, branches = fit.model.layout, np.flatnonzero(fit.is_branch)
        islands = layout.islands(fit.pairs).max()
        for row in np.argsort(share[branches])[: np.count_nonzero(share[branches] < 1)]:
            term, others = int(branches[row]), np.delete(fit.pairs, row, axis=0)
            if layout.islands(others).max() == islands and not self.active.would_fade(term):
                moves.append(Move(fit.terms[[term]], fit.terms[:0]))
        return moves

    def joint_drops(self) -> list[Move]:
        """Faint branches that meet. Around a bus with a small load they hold each other up."""
        fit, layout = self.fit, self.fit.model.layout
        if fit.is_radial:
            return []
        faint = self.active.significance[fit.is_branch] < 30 * self.price
        faint &= abs(fit.admittance) < 0.05 * fit.strength[fit.pairs].min(axis=1)
        cluster = components(fit.pairs[faint], layout.size)[fit.pairs[:, 0]]
        groups = (faint & (cluster == each) for each in np.unique(cluster[faint]))
        islands = layout.islands(fit.pairs).max()
        return [
            Move(fit.terms[fit.is_branch][group], fit.terms[:0])
            for group in groups
            if group.sum() > 1 and layout.islands(fit.pairs[~group]).max() == islands
        ]

    def additions(self, prices: float = 1.0) -> list[Move]:
        most = max(4, self.fit.model.layout.size // 4)
        terms = self.candidates.terms
        chosen = self.candidates.worthwhile(prices * self.price, most)
        return [Move(terms[:0], terms[[term]]) for term in chosen]

    def exchanges(self, below: float) -> list[Move]:
        return [
            Move(self.fit.terms[[each.dropped]], self.candidates.terms[[each.added]])
            for each in self.swaps
            if each.change < below
        ]

    @cached_property
    def slides(self) -> list[Move]:
        """Of two branches that meet, one is replaced by the third side of their triangle.

        These are offered where a side is faint. The expansion misjudges them, since they change
        the neighbouring impedances by large factors.
        """
        fit, layout, found = self.fit, self.fit.model.layout, []
        if not len(fit.pairs):
            return []
        faint = self.active.significance[fit.is_branch] < _FAINT * self.slope
        faint |= layout.distance[*fit.pairs.T] < layout.resolution * self.slope
        present = set(map(tuple, fit.pairs.tolist()))
        meeting = defaultdict(list)
        for row, (one, other) in enumerate(fit.pairs.tolist()):
            meeting[one].append((other, row))
            meeting[other].append((one, row))
        for spokes in meeting.values():
            for (one, first), (other, second) in combinations(sorted(spokes), 2):
                if (one, other) in present or not layout.allowed[one, other]:
                    continue
                gap = layout.distance[one, other]
                for old, stays in ((first, second), (second, first)):
                    if faint[stays] or gap < layout.resolution * self.slope:
                        closest = min(gap, layout.distance[*fit.pairs[stays]])
                        ends = fit.pairs[old], np.array([one, other])
                        found.append((closest, Move(*map(tm.branch_terms, ends))))
        return [move for _, move in sorted(found, key=lambda each: each[0])]

    def reversals(self) -> list[Move]:
        """The ends of a negative or unmeasurably short branch change places, or an idle one hands
        its other branches to the other end."""
        fit, moves = self.fit, []
        if not len(fit.pairs):
            return []
        short = self.active.significance[fit.is_branch] < MARGIN * self.slope
        for one, other in fit.pairs[short | ~tm.is_physical(fit.admittance)]:
            around = fit.pairs[np.isin(fit.pairs, (one, other)).sum(axis=1) == 1]
            idle = [end for end in (one, other) if fit.model.layout.lone[end]]
            for old in [around[(around == end).any(axis=1)] for end in idle] + [around]:
                new = tm.branch_terms(np.where(np.isin(old, (one, other)), one + other - old, old))
                fresh = ~np.isin(tm.keys(new), tm.keys(fit.terms))
                if fresh.any() and fit.model.layout.allowed[*new[:, :2].T].all():
                    moves.append(Move(tm.branch_terms(old[fresh]), new[fresh]))
        return moves

    def ranked(self, moves: list[Move]) -> list[tuple[float, Move]]:
        """On a radial grid: moves by the change of the score at closed-form values, best first."""
        fit, ranking = self.fit, []
        start = fit.model.radial_values(fit.terms, fit.values)
        if start is None:
            return []
        # The closed form misses the optimum by about as much before a move as after it.
        base = _rough_score(fit.with_terms(fit.terms, start))
        for move in moves:
            _, terms, values = self._changed(*move)
            if (guess := fit.model.radial_values(terms, values)) is not None:
                ranking.append((_rough_score(fit.with_terms(terms, guess)) - base, move))
        return sorted(ranking, key=lambda each: each[0])

    def after(self, moves: list[Move]) -> Fit:
        """The best of a few guesses at the values after the moves."""
        fit = self.fit
        dropped, added = (np.concatenate(each) for each in zip(*moves, strict=True))
        kept, terms, values = self._changed(dropped, added)
        if not len(terms):
            return fit.with_terms(terms, values)
        step = predicted_step(fit, kept, added)
        guesses = [values + step]
        if len(added) and len(dropped):
            guesses += [np.r_[fit.values[kept], each] for each in self._taken_over(dropped, added)]
        else:
            guesses.append(values + fit.bent(terms, step))
        if not len(added):
            # A short branch that overshoots to a negative value does not find its way back.
            sound = tm.is_branch(terms) & tm.is_physical(values)
            sound &= abs(values) > 0.5 * fit.strength[terms[:, 2:]].max(axis=1)
            guesses = [each for each in guesses if tm.is_physical(each[sound]).all()] or [values]
        if len(dropped) and (radial := fit.model.radial_values(terms, values)) is not None:
            guesses.append(radial)
        return min((fit.with_terms(terms, each) for each in guesses), key=lambda each: each.cost)

    def _changed(self, dropped: Array, added: Array) -> tuple[Array, Array, Array]:
        """Which terms stay, all terms afterwards, and their values with zeros for the new ones."""
        fit = self.fit
        # A phase shift goes with its branch.
        lost = tm.keys(np.r_[dropped, tm.skew_terms(dropped[:, 2:])])
        kept = ~np.isin(tm.keys(fit.terms), lost)
        return kept, np.r_[fit.terms[kept], added], np.r_[fit.values[kept], np.zeros(len(added))]

    def _taken_over(self, dropped: Array, added: Array) -> list[Array]:
        """Each new branch gets the old one's admittance, or its current over its own drop."""
        fit = self.fit
        order = np.argsort(keys := tm.keys(fit.terms))
        old = fit.values[order[np.searchsorted(keys[order], tm.keys(dropped))]]
        old = old * np.where(tm.is_physical(old), 1, -1)
        distance = fit.model.layout.distance
        before, after = (distance[*each[:, :2].T] + 1e-300 for each in (dropped, added))
        return [old, old * np.sqrt(before / after)]


def _rough_score(fit: Fit) -> float:
    return tempered(fit.cost, fit) + MARGIN * np.count_nonzero(~tm.is_physical(fit.admittance))


def apart(moves: list[T], nodes: Callable[[T], Set[int]] = attrgetter("nodes")) -> list[T]:
    """Of moves that share a node, the first."""
    chosen, touched = [], set[int]()
    for move in moves:
        if not nodes(move) & touched:
            chosen.append(move)
            touched |= nodes(move)
    return chosen
