"""A state estimator in which whatever may be open is an ideal switch with its own current.

The unknowns are the node voltages and the currents of these gates: complex, or angles and powers
in the DC model. A closed gate demands equal voltages, an open one no current. Both are linear
rows, so the fit of any other set of states follows from one factorisation.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_topoid._methods.arrays import Array, incidence
from pp_topoid._methods.problem import NoiseLevels

# Equations without error get this share of the best reading's standard deviation.
_FIRM = 1e-2
# No meter resolves a power better than its class times this share of a typical reading.
_RANGE_FLOOR = 1e-2
# In per unit: priors so wide that they fix only what nothing else does. A wider one on the voltage
# of an open line would drown the effect of closing it in rounding errors.
_WIDE_VOLTAGE, _WIDE_CURRENT = 3.0, 1e3
_LARGEST_STEP = 0.3
_ITERATIONS = 15


@dataclass(frozen=True, kw_only=True)
class Switchable:
    """A grid with gates, and its readings as steps by nodes or by meters. NaN is no reading.

    Attributes:
        gates, gate_impedance, owner: Each gate's two nodes, and the element that it belongs to.
        links: The node pairs that branches join.
        meter_node, meter_current, meter_offset: A meter's power is the voltage of its node times
            the conjugate of its current, which is linear in the unknowns. In the DC model it is
            that current plus the offset.
        idle_current, idle_offset: The same for the currents that must be zero.
        no_load_angle: Each node's angle if no power flowed, as a start.
        live, dead: Nodes whose readings show that they are supplied, or that they are not.
    """

    dc: bool
    n_elements: int
    gates: Array
    gate_impedance: Array
    owner: Array
    links: Array
    slacks: Array
    meter_node: Array
    meter_current: sp.csr_array
    meter_offset: Array
    idle_current: sp.csr_array
    idle_offset: Array
    no_load_angle: Array
    vm: Array
    va: Array
    p: Array
    q: Array
    live: Array
    dead: Array

    @property
    def size(self) -> int:
        return len(self.no_load_angle)


class Rows(NamedTuple):
    """Linearised equations, divided by their standard deviations."""

    jacobian: sp.csr_array
    residual: Array


class Linearised:
    """The weighted least-squares problem of one step in Hachtel's form, factorised.

    Attributes:
        cost: The least sum of squared weighted residuals.
        flipped: The rows that each gate would have in its other state. Its present rows are the
            first ones of the system, in the same order.
    """

    def __init__(self, rows: list[Rows], flipped: Rows, prior_std: Array) -> None:
        jacobian = sp.vstack([each.jacobian for each in rows], format="csr")
        residual = np.concatenate([each.residual for each in rows])
        self.n_rows, unknowns = jacobian.shape
        system = sp.block_array(
            [
                [sp.eye_array(self.n_rows), jacobian],
                [jacobian.T, -sp.diags_array(prior_std**-2)],
            ],
            format="csc",
        )
        self.solve = splu(system).solve
        target = np.r_[residual, np.zeros(unknowns)]
        self.solution = self.solve(target)
        self.solution += self.solve(target - system @ self.solution)
        self.cost = float(self.solution[: self.n_rows] @ self.solution[: self.n_rows])
        self.flipped = flipped

    def redundancy(self) -> float:
        """The degrees of freedom: the trace of the residual projection, by random probing."""
        probes = np.zeros((len(self.solution), 64))
        probes[: self.n_rows] = np.random.default_rng(0).choice([-1, 1], (self.n_rows, 64))
        return float((self.solve(probes)[: self.n_rows] ** 2).sum() / 64)

    def border(self) -> tuple[sp.csc_array, Array, Array]:
        """Columns, corner and mismatch that release each gate row, then add each flipped one."""
        count = len(self.flipped.residual)
        columns = sp.block_diag(
            [sp.eye_array(self.n_rows, count), self.flipped.jacobian.T], format="csc"
        )
        mismatch = np.r_[np.zeros(count), self.flipped.residual] - columns.T @ self.solution
        return sp.csc_array(columns), np.repeat([0.0, 1.0], count), mismatch


class Estimator:
    """Fits one step's readings under given switch states."""

    def __init__(self, grid: Switchable, noise: NoiseLevels) -> None:
        self.grid, self.noise = grid, noise
        powers = np.nan_to_num(np.hypot(grid.p, np.nan_to_num(grid.q)))
        self.power_floor = power_floor(powers)
        self.firm_current = _FIRM * noise.power * self.power_floor
        self.firm_voltage = _FIRM**2 * (noise.va if grid.dc else min(noise.vm, noise.va))
        count = len(grid.gates)
        wide = np.repeat([_WIDE_VOLTAGE, _WIDE_CURRENT], [grid.size, count])
        self.prior_std = np.tile(wide, 1 if grid.dc else 2)
        unknowns = sp.eye_array(grid.size + count, format="csr")
        self.voltage, current = unknowns[: grid.size], unknowns[grid.size :]
        drop = incidence(grid.gates, grid.size).T @ self.voltage
        drop = drop - sp.diags_array(grid.gate_impedance) @ current
        self.gate_rows = sp.vstack(
            [current / self.firm_current, drop / self.firm_voltage], format="csr"
        )

    def start(self, step: int) -> Array:
        grid = self.grid
        va, gates = grid.va[step], np.zeros(len(grid.gates))
        read = ~np.isnan(va)
        turn = np.angle(np.exp(1j * (va - grid.no_load_angle)[read]).sum())
        angle = np.where(read, va, grid.no_load_angle + turn)
        return np.r_[angle if grid.dc else np.exp(1j * angle), gates]

    def fit(self, step: int, closed: Array, state: Array) -> Linearised:
        """Gauss-Newton from `state`. `closed` has one entry per element."""
        for iteration in range(_ITERATIONS):
            system = self._linearised(step, closed[self.grid.owner], state)
            change = system.solution[system.n_rows :]
            if self.grid.dc:
                break
            change = change[: len(state)] + 1j * change[len(state) :]
            # Nodes without supply have no voltage to settle on, and must not hold up the rest.
            moved = abs(change[: self.grid.size])[self.grid.live].max(initial=0)
            state = state + change * min(1, _LARGEST_STEP / max(moved, 1e-300))
            if moved < 1e-2 * min(self.noise.vm, self.noise.va) and iteration:
                break
        return system

    def _linearised(self, step: int, closed: Array, state: Array) -> Linearised:
        grid, gate = self.grid, np.arange(len(closed))
        present = self._linear(self.gate_rows[gate + len(gate) * closed], state)
        flipped = self._linear(self.gate_rows[gate + len(gate) * ~closed], state)
        idle = self._linear(
            grid.idle_current / self.firm_current, state, grid.idle_offset / self.firm_current
        )
        readings = self._dc_readings(step, state) if grid.dc else self._ac_readings(step, state)
        return Linearised([present, idle, *readings], flipped, self.prior_std)

    def _linear(self, matrix: sp.csr_array, state: Array, offset: Array | float = 0.0) -> Rows:
        residual = -(matrix @ state + offset)
        if self.grid.dc:
            return Rows(matrix, residual)
        real = sp.vstack([_real_part(matrix), _real_part(-1j * matrix)], format="csr")
        return Rows(real, np.r_[residual.real, residual.imag])

    def _power_std(self, reading: Array) -> Array:
        return self.noise.power * np.hypot(reading, self.power_floor)

    def _dc_readings(self, step: int, state: Array) -> list[Rows]:
        grid, p = self.grid, self.grid.p[step]
        power = grid.meter_current @ state + grid.meter_offset
        return [
            _read(self.voltage, grid.va[step] - state[: grid.size], self.noise.va),
            _read(grid.meter_current, p - power, self._power_std(p)),
        ]

    def _ac_readings(self, step: int, state: Array) -> list[Rows]:
        grid, p, q = self.grid, self.grid.p[step], self.grid.q[step]
        voltage = state[: grid.size]
        size = np.maximum(abs(voltage), 1e-3)
        along = sp.diags_array(np.exp(-1j * np.angle(voltage))) @ self.voltage
        turned = np.angle(np.exp(1j * (grid.va[step] - np.angle(voltage))))
        at_meter, current = voltage[grid.meter_node], grid.meter_current @ state
        power = at_meter * current.conj()
        by_voltage = sp.diags_array(current.conj()) @ self.voltage[grid.meter_node]
        by_current = sp.diags_array(at_meter.conj()) @ grid.meter_current
        return [
            _read(_real_part(along), grid.vm[step] - abs(voltage), self.noise.vm),
            _read(_real_part(-1j * along), turned * size, self.noise.va * size),
            _read(_real_part(by_voltage + by_current), p - power.real, self._power_std(p)),
            _read(_real_part(1j * (by_current - by_voltage)), q - power.imag, self._power_std(q)),
        ]


def power_floor(sizes: Array) -> float:
    """The reading below which a meter's error no longer shrinks in proportion."""
    sizes = sizes[sizes > 1e-9]
    return _RANGE_FLOOR * float(np.median(sizes) if len(sizes) else 1.0)


def _real_part(matrix: sp.sparray) -> sp.csr_array:
    """Re(matrix @ x) as a real matrix on [Re x, Im x]."""
    real = sp.hstack([matrix.real, -matrix.imag], format="csr")
    real.eliminate_zeros()
    return real


def _read(jacobian: sp.csr_array, residual: Array, std: Array | float) -> Rows:
    read = np.flatnonzero(~np.isnan(residual))
    weight = 1 / np.broadcast_to(std, residual.shape)[read]
    return Rows(sp.csr_array(jacobian[read].multiply(weight[:, None])), residual[read] * weight)
