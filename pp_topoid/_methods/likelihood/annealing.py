"""Simulated annealing over the trees near a fit that has few loops or none.

Where short branches meet, as at a busbar, a wrong wiring can differ from the right one in several
branches at once, and no single move gains. A random walk gets across, and the wirings that it
passes without effort show which branches the data leave open.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from pp_topoid._methods.arrays import Array, components
from pp_topoid._methods.likelihood.model import LinearModel, LinearPoint
from pp_topoid._methods.likelihood.tree import Regression, Wiring
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.explore import Walked
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.search.score import MARGIN, price_of_a_branch

_MOST_LOOPS_PER_BRANCH = 0.1
_NEAREST = 8
_PLACES = 24
_MOST_HUBS, _REBUILT = 6, 5
# In nats. The last but one samples the posterior, and the last settles.
_TEMPERATURES = (4.0, 3.0, 2.0, 1.5, 1.0, 0.1)
_STEPS_PER_NODE = 12
_MOST_OPERATIONS = 3e7
_LEAST_ATTENTION = 0.03


def annealed(fit: Fit) -> Walked | None:
    """The best wiring that the walk met, and the branches that it found rivals for."""
    model, point = fit.model, fit.point
    assert isinstance(model, LinearModel) and isinstance(point, LinearPoint)
    size = model.layout.size
    if len(model.free_voltage) or not len(fit.pairs):
        return None
    in_tree = _tree_terms(fit)
    if len(fit.pairs) - in_tree.sum() > 1 + _MOST_LOOPS_PER_BRANCH * len(fit.pairs):
        return None
    # Loops, shunts and shifts keep the currents that they have now.
    others = tm.assemble(fit.terms[~in_tree], fit.values[~in_tree], size, dense=False)
    cleaned = point.weighted_and_cleaned(model.voltage, model.current)[1]
    pairs = fit.terms[in_tree, :2]
    part = components(pairs, size)
    current = model.balanced(model.current - others @ cleaned, part)
    allowed = model.layout.allowed.copy()
    fixed = fit.terms[~in_tree & ~tm.is_shunt(fit.terms), 2:]
    allowed[*fixed.T] = allowed[*fixed.T[::-1]] = False
    deviation = np.sqrt(np.median(model.voltage_noise.diagonal().real) / model.nats)

    terms, values, rivalled = [fit.terms[~in_tree]], [fit.values[~in_tree]], [pairs[:0]]
    for nodes in (np.flatnonzero(part == each) for each in np.unique(part[pairs[:, 0]])):
        inside = np.searchsorted(nodes, pairs[part[pairs[:, 0]] == part[nodes[0]]])
        start = Regression.of(
            Wiring.of(inside, len(nodes)),
            model.voltage[nodes] / deviation,
            current[nodes] / deviation,
        )
        block = np.ix_(nodes, nodes)
        walk = _Walk.around(start, allowed[block], model.layout.distance[block], model)
        best, doubtful = walk.explored(start)
        terms.append(tm.branch_terms(nodes[best.wiring.pairs]))
        values.append(_admittances(best, fit))
        rivalled.append(nodes[doubtful])
    found = fit.with_terms(np.concatenate(terms), np.concatenate(values))
    return Walked(found, tm.keys(tm.branch_terms(np.concatenate(rivalled))))


def _tree_terms(fit: Fit) -> Array:
    """Which terms form the forest of the strongest branches."""
    size, branches = fit.model.layout.size, np.flatnonzero(fit.is_branch)
    order = branches[np.argsort(-abs(fit.admittance))]
    ranks = sp.csr_array((1.0 + np.arange(len(order)), tuple(fit.terms[order, :2].T)), (size, size))
    in_tree = np.zeros(len(fit.terms), bool)
    in_tree[order[minimum_spanning_tree(ranks).data.astype(int) - 1]] = True
    return in_tree


def _admittances(found: Regression, fit: Fit) -> Array:
    impedance, typical = found.impedance[found.wiring.children], np.median(abs(fit.admittance))
    measurable = abs(impedance) * typical > 1e-4
    flowing = abs(found.drops[found.wiring.children]).any(axis=1)
    admittance = np.where(flowing, 1e4 * typical, typical).astype(impedance.dtype)
    return np.divide(1, impedance, out=admittance, where=measurable & flowing)


@dataclass(frozen=True)
class _Walk:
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
    ) -> "_Walk":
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
        state = self._threaded(start, everyone, [])
        for temperature in _TEMPERATURES[:-2]:
            state = self._walked(state, temperature, [])
        doubtful = [start.wiring.pairs[:0]]
        state = self._rebuilt(self._threaded(state, everyone, doubtful), doubtful)
        for temperature in _TEMPERATURES[-2:]:
            state = self._walked(state, temperature, doubtful)
        best, other = sorted((start, state), key=self.score)
        if self.score(other) < self.score(best) + 2 * MARGIN:
            doubtful.append(_lost(best.wiring, other.wiring))
        return best, np.concatenate(doubtful)

    def _walked(self, state: Regression, temperature: float, doubtful: list[Array]) -> Regression:
        for node in self._nodes():
            change, trial = self._tried(state, self._proposal(state.wiring, node), doubtful)
            if change < np.inf:
                close = 1 / (1 + (max(change, 0) / (5 * MARGIN)) ** 2)
                self.attention[node] = max(0.8 * self.attention[node], close, _LEAST_ATTENTION)
            if change < temperature * self.rng.exponential():
                state = trial
        return state.refitted()

    def _threaded(self, state: Regression, nodes: Array, doubtful: list[Array]) -> Regression:
        """A bus with a small load easily ends up as a leaf on a feeder with like voltages."""
        for node in nodes:
            wiring, near = state.wiring, self.nearest[node]
            if len(wiring.neighbours(node)) > 1:
                continue
            beside = np.isin(wiring.pairs, near).any(axis=1) & (wiring.pairs != node).all(axis=1)
            places = (wiring.threaded(node, each) for each in wiring.children[beside][:_PLACES])
            trials = [(0.0, state), *(self._tried(state, each, doubtful) for each in places)]
            state = min(trials, key=lambda each: each[0])[1]
        return state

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
