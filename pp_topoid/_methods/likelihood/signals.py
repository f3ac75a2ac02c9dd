"""Readings as voltages and currents that a nodal matrix relates linearly, I = Y V."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pp_topoid._errors import NotIdentifiableError
from pp_topoid._methods.arrays import Array
from pp_topoid._methods.problem import Problem

# Magnitudes below this are a dead bus or a meter's way to say "no value".
_DEAD_PU = 0.05
# Less power than this, against the largest bus, is a power flow's rounding.
_IDLE_SHARE = 1e-9
_MOST_MISSING = 0.4
_SAMPLED_STEPS = 1000


class Variances(NamedTuple):
    """Of a voltage phasor, of a current relative to its size, and of a current absolutely."""

    voltage: float
    relative: float
    absolute: float


@dataclass(frozen=True)
class Signals:
    """The readings in use. In the DC model the angles are the voltages, and P the currents.

    Attributes:
        readings: Quantities by steps by nodes; the quantities are vm, va, p, q, or va, p.
        steps: The problem's step for each step here.
        known: The matrix of the known branches.
        free_voltage, free_current: Nodes that have no such reading; the fit treats it as unknown.
        idle: Nodes that never inject.
    """

    readings: Array
    steps: Array
    known: sp.csr_array
    free_voltage: Array
    free_current: Array
    idle: Array

    @classmethod
    def of(cls, problem: Problem, *, dc: bool, extra_nodes: int = 0) -> "Signals":
        """Unmetered nodes, and `extra_nodes` more, inject nothing and have a free voltage."""
        size = problem.size + extra_nodes
        parts = (
            (problem.va, problem.p - problem.dc_offset)
            if dc
            else (problem.vm, problem.va, problem.p, problem.q)
        )
        readings = np.full((len(parts), problem.n_steps, size), np.nan)
        for row, part in enumerate(parts):
            readings[row, :, : problem.size] = part
        half = len(parts) // 2
        if not dc and (dead := readings[0] < _DEAD_PU).any():
            readings[:, dead] = np.nan
        absent = np.isnan(readings)
        never = absent.all(axis=1)
        largest = np.fmax.reduce(abs(readings[half:]), axis=(0, 1), initial=0)
        free_voltage = never[:half].any(axis=0)
        idle = (largest <= _IDLE_SHARE * largest.max()) & ~never[half:].any(axis=0)
        if dc:
            idle |= never.all(axis=0) & (np.pad(problem.dc_offset, (0, extra_nodes)) == 0)
        else:
            idle |= never.all(axis=0)
        # Without a voltage phasor, a power gives no current.
        free_current = ~idle & (never[half:].any(axis=0) | (free_voltage & (not dc)))
        readings[:half, :, free_voltage] = 0.0
        readings[0, :, free_voltage] = 0.0 if dc else 1.0
        readings[half:, :, free_current | idle] = 0.0

        usable, complete = np.ones(problem.n_steps, bool), ~never.any(axis=0)
        if absent.any() and complete.any():
            usable = absent[:, :, complete].mean(axis=(0, 2)) < _MOST_MISSING
        if not usable.any() or idle.all():
            raise NotIdentifiableError(
                "No time step has readings at most buses with any power flowing. Add such steps."
            )
        known = (problem.known_dc if dc else problem.known).copy()
        known.resize((size, size))
        readings = readings if usable.all() else readings[:, usable]
        return cls(readings, np.flatnonzero(usable), known, free_voltage, free_current, idle)

    @property
    def dc(self) -> bool:
        return len(self.readings) == 2

    @property
    def names(self) -> tuple[str, ...]:
        return ("va", "p") if self.dc else ("vm", "va", "p", "q")

    @property
    def size(self) -> int:
        return self.readings.shape[2]

    @property
    def n_steps(self) -> int:
        return self.readings.shape[1]

    @cached_property
    def state(self) -> Array:
        """[V; I] as twice the nodes by steps."""
        return state_of(self.readings)

    @cached_property
    def current_squares(self) -> Array:
        currents = self.state[self.size :]
        return np.einsum("nt,nt->n", currents, currents.conj()).real / self.n_steps

    def variances(self, noise: Variances) -> Array:
        """Of each row of the state. An idle node's current is as good as exact."""
        current = noise.relative * self.current_squares + noise.absolute
        current = np.where(self.idle, 1e-8 * min(current.min(), noise.voltage), current)
        return np.r_[np.full(self.size, noise.voltage), current]

    def unevenness(self, noise: Variances) -> float:
        """How much more than even noise the currents' noise can pile up: 1 for steady loads.

        It is relative, so where loads peak together, so do their errors.
        """
        squares = abs(self.state[self.size :, self.sample(_SAMPLED_STEPS)]) ** 2
        shares = (noise.relative * squares + noise.absolute)[~self.idle]
        shares /= shares.mean(axis=1, keepdims=True)
        together = shares @ shares.sum(axis=0) / shares.shape[1]
        return float((self.size + together.max()) / (self.size + len(shares)))

    def sample(self, most: int) -> Array:
        """Evenly spread steps."""
        return np.unique(np.linspace(0, self.n_steps - 1, most).round().astype(int))

    def with_readings(self, readings: Array) -> "Signals":
        return replace(self, readings=readings)


def state_of(readings: Array) -> Array:
    if len(readings) == 2:
        return np.concatenate(readings, axis=1).T
    vm, va, p, q = readings
    state = np.empty((len(vm), 2, vm.shape[1]), complex)
    cos, sin = np.cos(va), np.sin(va)
    state.real[:, 0], state.imag[:, 0] = vm * cos, vm * sin
    state.real[:, 1], state.imag[:, 1] = (p * cos + q * sin) / vm, (p * sin - q * cos) / vm
    return state.reshape(len(vm), -1).T


def state_derivatives(readings: Array) -> Array:
    """How a node's V and I change with each of its readings: (V, I) by quantities by the rest."""
    if len(readings) == 2:
        return np.multiply.outer(np.eye(2), np.ones(readings.shape[1:]))
    vm, va, p, q = readings
    turn = np.exp(1j * va)
    current, zero = (p - 1j * q) * turn / vm, np.zeros_like(turn)
    return np.array(
        [
            [turn, 1j * vm * turn, zero, zero],
            [-current / vm, 1j * current, turn / vm, -1j * turn / vm],
        ]
    )
