"""Alternates the topology search with repairing the readings and estimating their noise."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array, components, pairs_of
from pp_topoid._methods.estimate import Estimate
from pp_topoid._methods.likelihood import noise as nz
from pp_topoid._methods.likelihood.annealing import annealed
from pp_topoid._methods.likelihood.focus import focused
from pp_topoid._methods.likelihood.model import LinearModel, LinearPoint, linear_model
from pp_topoid._methods.likelihood.patches import patch
from pp_topoid._methods.likelihood.repair import Repair
from pp_topoid._methods.likelihood.signals import Signals, Variances
from pp_topoid._methods.likelihood.starts import fresh_starts
from pp_topoid._methods.likelihood.subspace import signal_columns
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.explore import Explorer
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.search.model import Layout
from pp_topoid._methods.search.outcome import Outcome

_MOST_ROUNDS = 6
_PLAINLY_MORE_NOISE = 2.0
# Residuals of this many steps give noise levels and error bars to about 2%.
_SAMPLED_STEPS = 1000


@dataclass(frozen=True)
class Round:
    """One search, under one noise level and one repair of the readings.

    Attributes:
        whole: The model over all nodes.
        nodes: The nodes of `whole` over which the search ran.
    """

    signals: Signals
    noise: Variances
    whole: LinearModel
    nodes: Array
    outcome: Outcome

    @cached_property
    def terms(self) -> Array:
        """The fitted terms over all nodes."""
        return np.r_[self.nodes, tm.GROUND][self.outcome.fit.terms]

    @cached_property
    def matrix(self) -> sp.csr_array:
        new = tm.assemble(self.terms, self.outcome.fit.values, self.signals.size, dense=False)
        return sp.csr_array(self.signals.known + new)

    @cached_property
    def point(self) -> LinearPoint:
        point = self.outcome.fit.point
        if isinstance(point, LinearPoint) and point.model is self.whole:
            return point
        return self.whole.evaluate(self.terms, self.outcome.fit.values)

    @property
    def weight(self) -> Array:
        return self.point.weight[:-1, :-1]

    @cached_property
    def residuals(self) -> tuple[Array, Array, Array]:
        """r, W r and the cleaned voltages of a sample of steps."""
        voltage, current = np.split(self.signals.state[:, self.signals.sample(_SAMPLED_STEPS)], 2)
        weighted, cleaned = self.point.weighted_and_cleaned(
            voltage, current - self.signals.known @ voltage
        )
        return current - self.matrix @ voltage, weighted, cleaned

    @cached_property
    def freedom(self) -> float:
        """Constraints per step that the fitted values have not used up."""
        constraints = self.signals.size - self.whole.free_effect.shape[1]
        return max(constraints - len(self.terms) / self.signals.n_steps, 0.1 * constraints, 1e-9)

    @cached_property
    def misfit(self) -> float:
        residual, weighted, _ = self.residuals
        return float(np.vdot(residual, weighted).real / residual.shape[1] / self.freedom)

    def noise_fits(self) -> bool:
        chance = 6 / np.sqrt(self.freedom * self.residuals[0].shape[1] * self.whole.nats)
        overstated = self.misfit <= 0.5 - chance and not nz.is_exact(self.noise)
        return not overstated and self.misfit < 1.25 + chance

    def estimated_noise(self) -> Variances:
        current = self
        for _ in range(6):
            used_up = np.sqrt((self.signals.size - self.whole.free_effect.shape[1]) / self.freedom)
            noise = nz.from_residuals(
                self.signals, self.matrix, current.weight, current.residuals[1] * used_up
            )
            if _close(self.signals, noise, current.noise):
                break
            columns = self.signals.state[:, :1]
            whole = linear_model(
                self.signals, columns, self.signals.variances(noise), self.whole.layout
            )
            current = replace(self, noise=noise, whole=whole)
        return noise


@dataclass(frozen=True)
class Inference:
    """The last round, and the misfit that discredited the stated noise, if any did."""

    last: Round
    repair: Repair
    estimated: bool
    stated_misfit: float | None


def infer(
    problem: Problem, *, dc: bool, start: Estimate | None = None, rewire: bool = True
) -> Inference:
    vn_kv = problem.vn_kv if start is None else np.r_[problem.vn_kv, start.discovered_vn_kv]
    repair = Repair(Signals.of(problem, dc=dc, extra_nodes=len(vn_kv) - problem.size))
    signals = repair.without_model()
    estimated, stated_misfit = problem.noise is None, None
    if problem.noise is None:
        noise = nz.guess(signals, signals.sample(_SAMPLED_STEPS // 2))
    else:
        noise = nz.from_levels(problem.noise, dc)
    last = None
    for _ in range(_MOST_ROUNDS):
        whole, leftover = _model(problem, signals, noise, start)
        if last is None and leftover > _PLAINLY_MORE_NOISE:
            # No grid could fit, and a search would only use up its effort.
            if not estimated:
                estimated, stated_misfit = True, leftover
            noise = Variances(*(leftover * each for each in noise))
            whole = _model(problem, signals, noise, start)[0]
        model, nodes = focused(whole)
        explorer = Explorer(
            vn_kv=vn_kv[nodes],
            tick=problem.tick,
            shunts=not dc,
            rewire=rewire,
            walk=annealed,
            patch=patch,
            always_walk=whole.voltage.shape[1] < 0.9 * np.count_nonzero(~signals.idle),
        )
        outcome = explorer.best(*_starts(model, nodes, last, start))
        last = Round(signals, noise, whole, nodes, outcome)
        if repair.with_model(last.matrix, last.weight):
            signals = repair.signals
            if estimated:
                noise = replace(last, signals=signals).estimated_noise()
            continue
        if not estimated and not last.noise_fits():
            estimated, stated_misfit = True, last.misfit
        if not estimated or _close(signals, noise := last.estimated_noise(), last.noise):
            break
    assert last is not None
    return Inference(last, repair, estimated, stated_misfit)


def _model(
    problem: Problem, signals: Signals, noise: Variances, start: Estimate | None
) -> tuple[LinearModel, float]:
    size, variances = signals.size, signals.variances(noise)
    sources = int(np.count_nonzero(~signals.idle) + (0 if signals.dc else signals.idle.any()))
    columns, leftover = signal_columns(
        signals.state, variances, min(size, sources + 2), signals.unevenness(noise)
    )
    group = components(pairs_of(signals.known), size)
    allowed = np.pad(problem.allowed_pairs(), (0, size - problem.size), constant_values=True)
    np.fill_diagonal(allowed, False)
    if start is None:
        allowed &= np.outer(~signals.free_voltage, ~signals.free_voltage)
    idle = ~np.isin(group, group[~_passive(signals, columns, variances)])
    model = linear_model(
        signals,
        columns,
        variances,
        Layout(allowed=allowed, distance=np.zeros(0), group=group, idle=idle),
    )
    voltage = model.voltage
    if start is not None and signals.free_voltage.any():
        voltage = model.evaluate(tm.branch_terms(start.pairs), start.admittance).filled
    # Taps and shifts move the mean, so it only breaks ties unless there is little else.
    emphasis = np.r_[1e-4 if voltage.shape[1] > 3 else 1.0, np.ones(voltage.shape[1] - 1)]
    # Noise alone puts two nodes this far apart; the rest is a signal of about a hundred nats.
    count = voltage.shape[1]
    resolution = 2 * noise.voltage * (count + 4 * count**0.5 + 100)
    distance = nz.distances(voltage * emphasis)
    layout = replace(model.layout, distance=distance, resolution=resolution)
    return replace(model, layout=layout), leftover


def _passive(signals: Signals, columns: Array, variances: Array) -> Array:
    """Nodes that inject nothing, or just what a shunt would: their rows have no scale."""
    if signals.dc or columns.shape[1] < 4:
        return signals.idle
    voltage, current = np.split(columns, 2)
    shunt = (current * voltage.conj()).sum(axis=1) / (abs(voltage) ** 2).sum(axis=1)
    left = (abs(current - shunt[:, None] * voltage) ** 2).mean(axis=1)
    passive = signals.idle | ((left < 4 * variances[signals.size :]) & ~signals.free_current)
    return signals.idle if passive.all() else passive


def _starts(
    model: LinearModel, nodes: Array, last: Round | None, given: Estimate | None
) -> tuple[Iterable[Fit], Iterable[Fit]]:
    """The starts to try first, and the spare ones."""
    earlier = []
    if last is not None and np.array_equal(last.nodes, nodes):
        earlier = [replace(last.outcome.fit, model=model)]
    elif given is not None:
        position = np.full(max(nodes.max(), given.pairs.max(initial=0)) + 1, -1)
        position[nodes] = np.arange(len(nodes))
        inside = (position[given.pairs] >= 0).all(axis=1)
        earlier = [Fit.of_branches(model, position[given.pairs[inside]], given.admittance[inside])]
    if given is not None:
        return earlier, ()
    first, spare = fresh_starts(model)
    return chain(earlier, first), spare


def _close(signals: Signals, one: Variances, other: Variances) -> bool:
    """Whether two noise levels differ by less than matters to the weights."""
    change = abs(np.log(signals.variances(one)) - np.log(signals.variances(other)))
    loaded = signals.current_squares > 0.01 * signals.current_squares.mean()
    return change[0] < 0.1 and change[signals.size :][loaded].max(initial=0) < 0.5
