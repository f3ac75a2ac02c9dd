"""The readings in use, and which quantities of which nodes are unknown or exact."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array, components, pairs_of
from pp_topoid._methods.problem import Problem
from pp_topoid._methods.rotation import unrotated

NAMES = ("vm", "p", "q")
VM, P, Q = range(3)
# Q over P where Q is not read: a power factor of 0.96.
ASSUMED_Q_PER_P = 0.3
# Magnitudes below this are a dead bus or a meter's way to say "no value".
_DEAD_PU = 0.05
# Less power than this, against the largest bus, is a power flow's rounding.
_IDLE_SHARE = 1e-9
_LEAST_STEPS = 4
_MOST_TIES = 0.3


@dataclass(frozen=True, kw_only=True)
class Readings:
    """Over the metered nodes, and the unmetered ones that known branches tie to them.

    Attributes:
        values: vm, p and q by nodes by steps.
        nodes, steps: The problem's node and step for each one here.
        known: The matrix of the known branches, without vector-group shifts.
        free: vm, p and q by nodes: never read, so unknown at every step.
        assumed: Nodes whose q is not read but taken to follow their p.
        idle: Nodes that never inject.
        sources: Nodes that hold the voltage.
    """

    values: Array
    nodes: Array
    steps: Array
    known: sp.csr_array
    free: Array
    assumed: Array
    idle: Array
    sources: Array

    @classmethod
    def of(cls, problem: Problem) -> "Readings":
        part = components(pairs_of(problem.known), problem.size)
        nodes = np.flatnonzero(np.isin(part, part[problem.has("vm") | problem.has("p")]))
        values = np.array([getattr(problem, name).T[nodes] for name in NAMES], order="C")
        values[:, values[VM] < _DEAD_PU] = np.nan
        absent = np.isnan(values)
        free = absent.all(axis=2)
        if (~free[VM]).sum() < 2:
            raise NotIdentifiableError("A branch needs voltage magnitudes at two buses; add them.")
        steps = np.flatnonzero(absent[~free].mean(axis=0) < 0.4)
        if len(steps) < problem.n_steps:
            values, free = values[:, :, steps], absent[:, :, steps].all(axis=2)
        largest = np.fmax.reduce(abs(values[P:]), axis=(0, 2), initial=0)
        if len(steps) < _LEAST_STEPS or not largest.any():
            raise NotIdentifiableError(
                f"Without angles, a grid needs at least {_LEAST_STEPS} steps in which most meters "
                "have readings and the loads differ. Add such steps."
            )
        is_source = np.isin(nodes, problem.slacks)
        unread = free[P:].all(axis=0) & ~is_source
        idle = unread | ((largest <= _IDLE_SHARE * largest.max()) & ~free[P] & ~is_source)
        # A substation's bus whose feed is not counted in its reading.
        free[P:, is_source & (largest <= _IDLE_SHARE * largest.max())] = True
        free[P:, idle] = False
        assumed = free[Q] & ~free[P] & ~is_source
        # Each unknown q uses up a voltage reading, which only a few nodes can afford.
        assumed &= assumed.sum() > 0.2 * np.count_nonzero(~idle & ~is_source)
        free[Q] &= ~assumed
        values[VM, free[VM]] = 1.0
        values[P:][free[P:] | idle] = 0.0
        values[Q, assumed] = 0.0
        return cls(
            values=values,
            nodes=nodes,
            steps=steps,
            known=_without_vector_groups(problem)[nodes][:, nodes],
            free=free,
            assumed=assumed,
            idle=idle,
            sources=_sources(problem, values, is_source),
        )

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def n_steps(self) -> int:
        return len(self.steps)

    @cached_property
    def read(self) -> Array:
        """vm, p and q by nodes: what a meter delivers, with its noise."""
        read = ~self.free
        read[P:, self.idle] = False
        read[Q, self.assumed] = False
        return read

    @cached_property
    def rounding(self) -> float:
        """The step to which voltages are rounded, if meters often give the very same; else 0."""
        vm = self.values[VM][np.ix_(self.read[VM], self.sample(200))]
        gaps = np.diff(np.sort(vm, axis=0), axis=0)
        if np.mean(gaps == 0) < _MOST_TIES or not (gaps > 0).any():
            return 0.0
        step = gaps[gaps > 0].min()
        # Buses without current between them have the same voltage without any rounding.
        return float(step) if np.mean(gaps[gaps > 0] < 1.01 * step) > 0.05 else 0.0

    def sample(self, most: int) -> Array:
        """Steps from all over the series. A fixed stride could hit the same hour of every day."""
        if self.n_steps <= most:
            return np.arange(self.n_steps)
        return np.sort(np.random.default_rng(0).choice(self.n_steps, most, replace=False))

    def released(self, nodes: Array) -> "Readings":
        """With the powers of `nodes` taken as unknown."""
        free, others = self.free.copy(), ~np.isin(np.arange(self.size), nodes)
        free[P:, nodes] = True
        return replace(self, free=free, idle=self.idle & others, assumed=self.assumed & others)


def _without_vector_groups(problem: Problem) -> sp.csr_array:
    """Turning all angles behind a transformer changes no magnitude and no power."""
    flat = np.zeros((2, problem.size))
    return unrotated(replace(problem, vm=flat + 1, va=flat))[0].known


def _sources(problem: Problem, values: Array, is_source: Array) -> Array:
    if is_source.any():
        return np.flatnonzero(is_source)
    supply = np.nanmean(values[P], axis=1)
    if abs(supply.sum()) > 0.1 * abs(supply).sum():
        where = f" at bus {problem.named(problem.slacks)}" if len(problem.slacks) else ""
        raise NotIdentifiableError(
            f"The powers do not balance, and the source{where} has no meter, so it is unknown "
            "where the grid is fed. Add the substation's voltage, or its known branches."
        )
    return np.array([np.argmax(abs(supply))])
