"""Power flows of many time steps at once. Arrays are solver rows by steps, in per unit."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from pandapower.pypower.dSbus_dV import dSbus_dV
from scipy.sparse.linalg import splu

from pp_topoid._methods.arrays import Array, laplacian
from pp_topoid._network.solver import MISMATCH_ROUNDING, PowerFlow

_MOST_ITERATIONS = 80
# Below this size, multiplying by a dense inverse beats sparse substitution.
_DENSE_BELOW = 700


class AcBatch:
    """Newton's method with one Jacobian, that of the base state, for all steps and iterations."""

    def __init__(self, base: PowerFlow) -> None:
        self.base = base
        circuit = base.circuit
        self.ybus = circuit.admittance_matrix(wards=True) + sp.diags_array(circuit.bus_shunt)
        self.voltage = base.vm * np.exp(1j * base.va)
        # The schedule, not the base state's power, which is off by pandapower's tolerance.
        self.power = np.zeros(circuit.size) if base.scheduled is None else base.scheduled
        self.free_va = np.r_[base.fixed_vm, base.free_vm]
        by_vm, by_va = map(sp.csr_array, dSbus_dV(sp.csr_matrix(self.ybus), self.voltage))
        by_state = sp.hstack([by_va[:, self.free_va], by_vm[:, base.free_vm]], format="csr")
        self.solve = _solver(sp.vstack([by_state[self.free_va].real, by_state[base.free_vm].imag]))
        self.tolerance = MISMATCH_ROUNDING * abs(self.ybus).max()

    def __call__(self, power_change: Array, vm_change: Array) -> tuple[Array, Array]:
        """The complex voltages, and which steps converged."""
        free_va, free_vm = self.free_va, self.base.free_vm
        target = self.power[:, None] + power_change
        voltage = self.voltage[:, None] * (1 + vm_change / self.base.vm[:, None])
        factor = np.ones_like(voltage)
        with np.errstate(all="ignore"):  # steps that run away are reported by the caller
            for _ in range(_MOST_ITERATIONS):
                excess = voltage * np.conj(self.ybus @ voltage) - target
                mismatch = np.vstack([excess.real[free_va], excess.imag[free_vm]])
                worst = abs(mismatch).max(axis=0, initial=0)
                if not (worst > self.tolerance).any():
                    break
                step = self.solve(mismatch)
                # The Cayley transform turns by almost the angle, keeps the modulus, and is
                # several times cheaper than an exponential.
                half = -0.5 * step[: len(free_va)]
                scale = 2 / (1 + half * half)
                factor.real[free_va], factor.imag[free_va] = scale - 1, scale * half
                factor[free_vm] *= 1 - step[len(free_va) :] / self.base.vm[free_vm, None]
                voltage *= factor
        return voltage, worst <= max(10 * self.tolerance, 1e-10)


def dc_angles(base: PowerFlow, power_change: Array) -> Array:
    """θ from p = B θ + offset, the slacks' angles fixed."""
    return base.va[:, None] + _response(base.circuit.dc_matrix()[0], base.slacks, power_change)


def linear_coupled_voltages(base: PowerFlow, power_change: Array) -> tuple[Array, Array]:
    """Magnitudes and angles around the base state from Δp − jΔq = L (Δv + jΔθ).

    L is the Laplacian of the series admittances (Deka et al., eq. 5). Only slacks hold their
    voltage in this model.
    """
    circuit = base.circuit
    branches = np.arange(len(circuit.ends))
    coupling = circuit.from_current[branches, circuit.ends[:, 1]]
    series = laplacian(circuit.ends, -coupling * np.exp(-1j * circuit.shift), circuit.size)
    change = _response(series, base.slacks, np.conj(power_change))
    return base.vm[:, None] + change.real, base.va[:, None] + change.imag


def _response(matrix: sp.csr_array, slacks: Array, sources: Array) -> Array:
    free = np.setdiff1d(np.flatnonzero(matrix.diagonal()), slacks)
    response = np.zeros_like(sources)
    response[free] = _solver(matrix[free][:, free])(sources[free])
    return response


def _solver(matrix: sp.sparray) -> Callable[[Array], Array]:
    if matrix.shape[0] < _DENSE_BELOW:
        return np.linalg.inv(matrix.toarray()).__matmul__
    return splu(matrix.tocsc()).solve
