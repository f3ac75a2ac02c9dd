"""Simulated annealing over the trees on a set of nodes.

Where short branches meet, as at a busbar, a wrong wiring can differ from the right one in several
branches at once, and no single move gains. A random walk gets across, and the wirings that it
passes without effort show which branches the data leave open.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.likelihood.model import LinearModel
from pp_topoid._methods.likelihood.tree import Regression, Wiring
from pp_topoid._methods.search.score import MARGIN, price_of_a_branch

_NEAREST = 8
_PLACES = 24
_MOST_HUBS, _REBUILT = 6, 5
_MOST_DESCENTS, _MOST_MENDED = 4, 6
# In nats. The last one samples the posterior.
_TEMPERATURES = (4.0, 2.5, 1.5, 1.0)
_STEPS_PER_NODE = 12
_MOST_OPERATIONS = 3e7
_LEAST_ATTENTION = 0.03


@dataclass(frozen=True)
class Walk:
    """A Metropolis chain over the trees on one set of nodes.

    Attributes:
        nearest: For each node, those whose voltages are most like its own.
        attention: How often each node is moved; it falls where no move comes close.
        knee: The residual energy that noise alone leaves.
    """

    allowed: Array
    nearest: Array
    attention: Array
    knee: float
    price: float
    steps: int
    rng: np.random.Generator

    @classmethod
    def around(
        cls, start: Regression, allowed: Array, distance: Array, model: LinearModel
    ) -> "Walk":
        size, columns = start.current.shape
        return cls(
            allowed=allowed,
            nearest=np.argsort(distance, axis=1)[:, 1 : _NEAREST + 1],
            attention=np.ones(size),
            knee=model.nats * (size - 1) * columns,
            price=price_of_a_branch(model.layout.size),
            steps=int(min(_STEPS_PER_NODE * size, _MOST_OPERATIONS / (size * (columns + 20)))),
            rng=np.random.default_rng(0),
        )

    def score(self, state: Regression) -> float:
        """As the search's own score: beyond the knee, as if the noise were refitted."""
        excess = max(1.0, state.energy / self.knee)
        cost = state.energy / excess + self.knee * np.log(excess)
        return cost + np.minimum(state.oddity / excess, self.price).sum()

    def explored(self, start: Regression) -> tuple[Regression, Array]:
        """The best tree, and the pairs for which a rival is about as good."""
        everyone = np.arange(len(self.attention))[: self.steps // 4]
        state = self.descended(start, everyone)
        for temperature in _TEMPERATURES[:-1]:
            state = self._walked(state, temperature, [])
        doubtful = [start.wiring.pairs[:0]]
        state = self._rebuilt(self._threaded(state, everyone, doubtful), doubtful)
        state = self._slid(self._walked(state, _TEMPERATURES[-1], doubtful), everyone, doubtful)
        best, other = sorted((start, state), key=self.score)
        best = self._slid(best, everyone, doubtful)
        if self.score(other) < self.score(best) + 2 * MARGIN:
            doubtful.append(_lost(best.wiring, other.wiring))
        return best, np.concatenate(doubtful)

    def descended(self, state: Regression, nodes: Array) -> Regression:
        """Moves that gain, at the given nodes, until there are none."""
        for _ in range(_MOST_DESCENTS if len(nodes) else 0):
            before = self.score(state)
            state = self._slid(self._threaded(state, np.r_[nodes, nodes[::-1]], []), nodes, [])
            state = self._mended(state, nodes)
            if self.score(state) > before - 1:
                break
        return state

    def _walked(self, state: Regression, temperature: float, doubtful: list[Array]) -> Regression:
        for node in self._nodes():
            change, trial = self._tried(state, self._proposal(state.wiring, node), doubtful)
            if change < np.inf:
                close = 1 / (1 + (max(change, 0) / (5 * MARGIN)) ** 2)
                self.attention[node] = max(0.8 * self.attention[node], close, _LEAST_ATTENTION)
            if change < temperature * self.rng.exponential():
                state = trial
        return state.refitted()

    def _slid(self, state: Regression, nodes: Array, doubtful: list[Array]) -> Regression:
        """Each node tries its neighbours' neighbours, and changing places with its parent."""
        for node in nodes:
            wiring = state.wiring
            offers = [wiring.swapped(node, wiring.parent[node])] + [
                wiring.rehung(node, old, new)
                for old in wiring.neighbours(node)
                for new in wiring.neighbours(old)
                if new != node and (new in self.nearest[node] or new in self.nearest[old])
            ]
            state = self._best_of(state, offers, doubtful)
        return state.refitted()

    def _threaded(self, state: Regression, nodes: Array, doubtful: list[Array]) -> Regression:
        """A bus with a small load easily ends up as a leaf on a feeder with like voltages."""
        for node in nodes:
            if len(state.wiring.neighbours(node)) == 1:
                state = self._best_of(state, self._places(state.wiring, node), doubtful)
        return state

    def _places(self, wiring: Wiring, leaf: int) -> list[Wiring]:
        beside = np.isin(wiring.pairs, self.nearest[leaf]).any(axis=1)
        beside &= (wiring.pairs != leaf).all(axis=1)
        return [wiring.threaded(leaf, each) for each in wiring.children[beside][:_PLACES]]

    def _mended(self, state: Regression, nodes: Array) -> Regression:
        """The ends of the branches that fit worst are taken out and put in elsewhere."""
        left = (abs(state.residual - state.residual[state.wiring.parent]) ** 2).sum(axis=1)
        worst = nodes[np.argsort(-left[nodes])[:_MOST_MENDED]]
        worst = worst[left[worst] > 3 * np.median(left)]
        for node in dict.fromkeys(np.c_[worst, state.wiring.parent[worst]].flat):
            wiring, offers = state.wiring, []
            for other in wiring.neighbours(node)[:3]:
                offers += self._places(wiring.bypassed(node, other), node)
            for other in self.nearest[node]:
                path = wiring.path(node, other)
                own = path[(path == node) | (wiring.parent[path] == node)]
                offers += [wiring.exchanged(cut, node, other) for cut in own]
            state = self._best_of(state, offers, [])
        return state.refitted()

    def _rebuilt(self, state: Regression, doubtful: list[Array]) -> Regression:
        """Forks with like voltages may share what belongs to one: gather it, and thread anew."""
        degree = np.bincount(state.wiring.pairs.ravel())
        hubs = np.flatnonzero((degree > 2) & (degree[self.nearest] > 2).any(axis=1))
        for hub in hubs[np.argsort(-degree[hubs])][:_MOST_HUBS]:
            wiring, near = state.wiring, self.nearest[hub, :_REBUILT]
            for node in near:
                wiring = wiring.bypassed(node, hub)
            trial = self._tried(state, wiring, [])[1]
            trial = self._threaded(trial, np.r_[near[::-1], near], [])
            change, trial = self._tried(state, trial.wiring, doubtful)
            state = trial if change < 0 else state
        return state

    def _best_of(
        self, state: Regression, offers: Iterable[Wiring], doubtful: list[Array]
    ) -> Regression:
        trials = [(0.0, state), *(self._tried(state, each, doubtful) for each in offers)]
        return min(trials, key=lambda each: each[0])[1]

    def _tried(
        self, state: Regression, wiring: Wiring, doubtful: list[Array]
    ) -> tuple[float, Regression]:
        """The change of the score; the lost branches are noted if it is small."""
        lost = _lost(state.wiring, wiring)
        if not len(lost) or not self.allowed[*np.r_[lost, _lost(wiring, state.wiring)].T].all():
            return np.inf, state
        trial = state.rewired(wiring)
        if (change := self.score(trial) - self.score(state)) < MARGIN:
            doubtful.append(lost)
        return change, trial

    def _nodes(self) -> Iterator[int]:
        """Fewer steps are taken as more of the tree proves firm."""
        for node in self.rng.integers(len(self.attention), size=2 * self.steps):
            if self.rng.random() < self.attention[node]:
                yield node

    def _proposal(self, wiring: Wiring, node: int) -> Wiring:
        kind, reach = self.rng.random(2)
        around = wiring.neighbours(node)
        if kind < 0.2:
            return wiring.swapped(node, self._near(node) if reach < 0.5 else self._any(around))
        other = self._near(node) if reach < 0.5 else self._any(wiring.neighbours(self._any(around)))
        return self._joined(wiring, node, other)

    def _joined(self, wiring: Wiring, node: int, other: int) -> Wiring:
        """With a branch between the two, mostly in place of the one that led `node` there."""
        path = wiring.path(node, other)
        if len(path) < 2:
            return wiring
        if self.rng.random() < 0.85:
            path = path[(path == node) | (wiring.parent[path] == node)]
        return wiring.exchanged(self._any(path), node, other)

    def _near(self, node: int) -> int:
        return int(self.nearest[node, int(self.rng.random() ** 2 * self.nearest.shape[1])])

    def _any(self, nodes: Array) -> int:
        return int(nodes[int(self.rng.random() * len(nodes))])


def _lost(before: Wiring, after: Wiring) -> Array:
    nodes = before.lost_in(after)
    return np.column_stack([nodes, before.parent[nodes]])
