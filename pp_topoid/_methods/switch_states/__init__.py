"""Which of some doubtful elements are closed: the likeliest states, and the odds on each.

A set of states costs −2 log of its posterior: the state estimator's weighted squared residual,
a price for each departure from the records, and one for each island that contradicts the
readings. The search changes one or two elements at a time; two, since a feeder is rerouted by
closing one switch and opening another. The same changes give the odds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit
from scipy.stats import chi2

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array, components
from pp_topoid._methods.problem import NoiseLevels
from pp_topoid._methods.switch_states.flips import Flips
from pp_topoid._methods.switch_states.model import Estimator, Linearised, Switchable

# Unless stated, the noise is this up to a common factor.
_ASSUMED = NoiseLevels(vm=1e-3, va=1e-3, power=1e-2)
_LEAST_VARIANCE_FACTOR = 1e-4
_FINEST = NoiseLevels(vm=1e-6, va=1e-6, power=1e-4)
_ISLAND_PRICE = 60.0
# Alternatives that cost this much more have no weight.
_NEGLIGIBLE = 50.0
_TRIES = 4
_RESTARTS = 6


@dataclass(frozen=True)
class States:
    """Per element, its likeliest state and the probability that it is closed.

    Attributes:
        explained: The residual is no larger than the stated noise accounts for.
    """

    closed: Array
    probability: Array
    misfit: float
    explained: bool


@dataclass(frozen=True)
class _Point:
    closed: Array
    systems: list[Linearised]
    residual: float
    cost: float


class _Optimum(NamedTuple):
    point: _Point
    changes: Array
    gain: Array


class _Search:
    def __init__(
        self,
        grid: Switchable,
        recorded: Array,
        prior: float,
        noise: NoiseLevels | None,
        tick: Callable[[str], None],
    ) -> None:
        self.grid, self.recorded, self.tick = grid, recorded, tick
        self.price = 2 * np.log(prior / (1 - prior))
        levels = _ASSUMED if noise is None else NoiseLevels(*np.maximum(noise, _FINEST))
        self.least_factor = _LEAST_VARIANCE_FACTOR if noise is None else 1.0
        self.estimator = Estimator(grid, levels)
        self.starts = [self.estimator.start(step) for step in range(len(grid.p))]
        self.freedom = 0.0
        self.rescaled = True

    def point(self, closed: Array) -> _Point:
        systems = []
        for step, start in enumerate(self.starts):
            systems.append(self.estimator.fit(step, closed, start))
            self.tick(f"{(closed != self.recorded).sum()} changes")
        self.freedom = self.freedom or max(sum(each.redundancy() for each in systems), 1e-9)
        residual = sum(system.cost for system in systems)
        cost = self.data_cost(np.array(residual)) + self.price * (closed != self.recorded).sum()
        cost += self.island_cost(closed)
        return _Point(closed, systems, residual, float(cost))

    def data_cost(self, residual: Array) -> Array:
        """With the noise scaled to fit, but never below what is stated."""
        residual = np.maximum(residual, 0)
        if not self.rescaled:
            return residual
        factor = np.maximum(residual / max(self.freedom, 1), self.least_factor)
        return residual / factor + max(self.freedom, 1) * np.log(factor)

    def island_cost(self, closed: Array) -> float:
        grid = self.grid
        if not len(grid.slacks):
            return 0.0
        island = components(np.r_[grid.links, grid.gates[closed[grid.owner]]], grid.size)
        supplied = np.isin(island, island[grid.slacks])
        wrong = len(np.unique(island[grid.live & ~supplied])) + (grid.dead & supplied).sum()
        return _ISLAND_PRICE * wrong

    def neighbours(self, point: _Point) -> tuple[Array, Array]:
        """Changes as pairs of elements, the same one twice for a single; what each would add."""
        changes, added = Flips(self.grid, point.systems).singles_and_pairs(point.closed)
        turn = np.where(point.closed == self.recorded, self.price, -self.price)
        prior = turn[changes[:, 0]] + turn[changes[:, 1]] * (changes[:, 0] != changes[:, 1])
        residual = np.array(point.residual)
        gain = self.data_cost(residual + added) - self.data_cost(residual) + prior
        islands = self.island_cost(point.closed)
        # Connectivity is dear to check, so only changes that may matter get it.
        best = 0.0
        for index in np.argsort(gain):
            if gain[index] - islands > best + (_NEGLIGIBLE if best == 0 else _NEGLIGIBLE / 5):
                break
            gain[index] += self.island_cost(_flipped(point.closed, changes[index])) - islands
            best = min(best, gain[index])
        return changes, gain

    def descend(self, closed: Array, barred: Array | None = None) -> _Optimum:
        """Takes the best change until none helps, never to the states `barred`."""
        point = self.point(closed)
        while True:
            changes, gain = self.neighbours(point)
            better = None
            for index in np.argsort(gain)[:_TRIES]:
                trial = _flipped(point.closed, changes[index])
                if gain[index] > -1e-3 or (trial == barred).all():
                    continue
                better = self.point(trial)
                gain[index] = better.cost - point.cost
                if gain[index] < -1e-3:
                    break
            if better is None or better.cost > point.cost - 1e-3:
                return _Optimum(point, changes, gain)
            point = better

    def descend_firmly(self, closed: Array, barred: Array | None = None) -> _Optimum:
        """Far from the truth, scaling the noise to fit would hide the gain of a right change."""
        self.rescaled = False
        closed = self.descend(closed, barred).point.closed
        self.rescaled = True
        return self.descend(closed)

    def best(self) -> _Optimum:
        """Starts from the records; then, while the fit is poor, from elsewhere."""
        best = self.descend(self.recorded)
        for attempt in range(_RESTARTS):
            # A fitted noise explains any residual, so without a stated one two starts follow.
            if self.explains(best.point) and (self.least_factor == 1 or attempt >= 2):
                break
            if attempt < 2:
                other = self.descend_firmly(best.point.closed | bool(attempt))
            else:
                change = best.changes[np.argsort(best.gain)[(attempt - 2) % len(best.gain)]]
                other = self.descend_firmly(_flipped(best.point.closed, change), best.point.closed)
            best = min(best, other, key=lambda optimum: optimum.point.cost)
        return best

    def explains(self, point: _Point) -> bool:
        freedom = max(self.freedom, 1)
        return bool(point.residual <= 1.5 * chi2.isf(1e-4, freedom))


def estimate(
    grid: Switchable,
    recorded: Array,
    *,
    prior: float,
    noise: NoiseLevels | None,
    tick: Callable[[str], None],
) -> States:
    """`prior` is the probability that an element is as `recorded`."""
    search = _Search(grid, recorded, prior, noise, tick)
    point, changes, gain = search.best()
    if search.freedom < 0.1 and (point.closed == recorded).all():
        raise NotIdentifiableError(
            "The readings fit any switch states, since none of them checks another. Measure both "
            "voltages and powers, or flows on the lines."
        )
    wrong = expit(_log_odds_of_flip(changes, gain, len(recorded)))
    return States(
        closed=point.closed,
        probability=np.where(point.closed, 1 - wrong, wrong),
        misfit=point.residual / max(search.freedom, 1) if noise else float("nan"),
        explained=noise is None or search.explains(point),
    )


def _flipped(closed: Array, elements: Array) -> Array:
    closed = closed.copy()
    closed[elements] = ~closed[elements]
    return closed


def _log_odds_of_flip(changes: Array, gain: Array, count: int) -> Array:
    """An element's own change, plus what each pair weighs beyond two independent changes."""
    weight = np.exp(-np.clip(gain, -_NEGLIGIBLE, 1400) / 2)
    single = changes[:, 0] == changes[:, 1]
    own = np.zeros(count)
    own[changes[single, 0]] = weight[single]
    first, second = changes[~single].T
    joint = np.maximum(weight[~single] - own[first] * own[second], 0)
    odds = own + np.bincount(first, joint / (1 + own[second]), count)
    odds += np.bincount(second, joint / (1 + own[first]), count)
    return np.log(odds + 1e-300)
