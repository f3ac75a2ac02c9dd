"""Least squares of I = Y V on given pairs, with one weight per row. The equations are sparse."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_topoid._methods.arrays import Array, laplacian


@dataclass(frozen=True, kw_only=True)
class RowEquations:
    """Nodes by columns of voltages and currents; `shunts` leaves each row's shunt free."""

    voltage: Array
    current: Array
    shunts: bool

    def best_shunts(self, nodes: Array, signals: Array) -> Array:
        """The shunt at each node that explains most of its signal."""
        if not self.shunts:
            return np.zeros(len(nodes), signals.dtype)
        own = self.voltage[nodes]
        return (signals * own.conj()).sum(axis=1) / (abs(own) ** 2).sum(axis=1)

    def without_shunt(self, nodes: Array, signals: Array) -> Array:
        if not self.shunts:
            return signals
        return signals - self.best_shunts(nodes, signals)[:, None] * self.voltage[nodes]

    def left_by(self, pairs: Array, admittance: Array) -> Array:
        """The currents that the branches do not carry."""
        return self.current - laplacian(pairs, admittance, len(self.voltage)) @ self.voltage

    def residual(self, pairs: Array, admittance: Array) -> Array:
        return self.without_shunt(np.arange(len(self.voltage)), self.left_by(pairs, admittance))

    def normal_equations(self, pairs: Array, weight: Array) -> tuple[sp.csr_array, Array]:
        """H and g of the cost yᴴ H y − 2 Re(gᴴ y), the shunts eliminated."""
        count = len(pairs)
        ends = np.r_[pairs, pairs[:, ::-1]]
        order = np.argsort(ends[:, 0], kind="stable")
        (node, other), branch = ends[order].T, np.tile(np.arange(count), 2)[order]
        blocks, linear = [], []
        for start, stop in pairwise(np.r_[np.unique(node, return_index=True)[1], len(node)]):
            own = node[start:stop]
            drops = self.without_shunt(own, self.voltage[own] - self.voltage[other[start:stop]])
            weighted = weight[own[0]] * drops.conj()
            blocks.append(weighted @ drops.T)
            linear.append(weighted @ self.current[own[0]])
        gather = sp.csr_array((np.ones(2 * count), (branch, np.arange(2 * count))))
        quadratic = gather @ sp.block_diag(blocks, format="csr") @ gather.T
        return sp.csr_array(quadratic), gather @ np.concatenate(linear)

    def free_minimum(self, pairs: Array) -> Array:
        """Unweighted and of any sign. Refinement wins back what the normal equations round off."""
        quadratic = self.normal_equations(pairs, np.ones(len(self.voltage)))[0]
        ridge = sp.diags_array(1e-14 * quadratic.diagonal() + np.finfo(float).tiny)
        factor, admittance = splu(sp.csc_array(quadratic + ridge)), np.zeros(len(pairs), complex)
        for _ in range(4):
            admittance += factor.solve(self.gradients(pairs, admittance)[*pairs.T])
        return admittance

    def gradients(self, pairs: Array, admittance: Array) -> Array:
        """The unweighted g − H y for every pair of nodes."""
        relative = self.voltage - self.voltage.mean(axis=0)
        pull = self.residual(pairs, admittance) @ relative.conj().T
        return pull.diagonal()[:, None] + pull.diagonal() - pull - pull.T


def physical_minimum(quadratic: sp.sparray, linear: Array, reward: Array | float = 0.0) -> Array:
    """Minimises yᴴ H y − 2 Re(gᴴ y) − 2 reward·|y| over Re y ≥ 0 and Im y ≤ 0."""
    if not np.iscomplexobj(linear):
        return nonnegative_minimum(quadratic, linear + reward)
    # In the variables (Re y, −Im y), with the reward along the middle of their quadrant.
    real = sp.block_array([[quadratic.real, quadratic.imag], [-quadratic.imag, quadratic.real]])
    bonus = reward / np.sqrt(2)
    both = nonnegative_minimum(real, np.r_[linear.real + bonus, bonus - linear.imag])
    return both[: len(linear)] - 1j * both[len(linear) :]


def nonnegative_minimum(quadratic: sp.sparray, linear: Array) -> Array:
    """The x ≥ 0 that minimises xᵀ H x − 2 gᵀx."""
    import clarabel

    diagonal = quadratic.diagonal()
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-24 * diagonal.max() + 1e-300))
    count, unit = len(linear), np.median(abs(linear * scale)) or 1.0
    scaled = sp.diags_array(scale) @ quadratic @ sp.diags_array(scale) + 1e-12 * sp.eye_array(count)
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.equilibrate_enable = False, False
    settings.tol_gap_rel = settings.tol_gap_abs = 1e-12
    settings.static_regularization_constant, settings.iterative_refinement_enable = 1e-13, False
    solution = clarabel.DefaultSolver(
        sp.csc_matrix(sp.triu(scaled)),
        -linear * scale / unit,
        -sp.identity(count, format="csc"),
        np.zeros(count),
        [clarabel.NonnegativeConeT(count)],
        settings,
    ).solve()
    values, pressure = np.nan_to_num(solution.x), np.nan_to_num(solution.z)
    # An interior point never reaches zero; the larger of value and multiplier tells which is meant.
    return np.where(values > pressure, values, 0) * scale * unit
