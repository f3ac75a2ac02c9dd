"""Least squares of I = Y V on given pairs, with one weight per row. The equations are sparse."""

from dataclasses import dataclass
from itertools import count, pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_topoid._methods.arrays import Array, laplacian

# On a unit diagonal: keeps the equations regular where two pairs have the same drop.
_RIDGE = 1e-12
# Exchanging whole blocks can cycle, so from then on variables only leave.
_MOST_PIVOTS = 25
# Rows are taken in blocks, so that a large grid needs no further copy of its readings.
_BLOCK_ROWS = 32
# No more than this share of any direction counts as noise, since the noise is only known so well.
_MOST_NOISE_SHARE = 0.8


@dataclass(frozen=True, kw_only=True)
class RowEquations:
    """Nodes by columns of voltages and currents; `shunts` leaves each row's shunt free."""

    voltage: Array
    current: Array
    shunts: bool

    def best_shunts(self, nodes: Array | slice, signals: Array) -> Array:
        """The shunt at each node that explains most of its signal."""
        if not self.shunts:
            return np.zeros(len(signals), signals.dtype)
        own = self.voltage[nodes]
        return np.vecdot(own, signals) / np.vecdot(own, own).real

    def without_shunt(self, nodes: Array | slice, signals: Array) -> Array:
        if not self.shunts:
            return signals
        return signals - self.best_shunts(nodes, signals)[:, None] * self.voltage[nodes]

    def left_by(self, pairs: Array, admittance: Array) -> Array:
        """The currents that the branches do not carry."""
        left = laplacian(pairs, -admittance, len(self.voltage)) @ self.voltage
        left += self.current
        return left

    def residual(self, pairs: Array, admittance: Array) -> Array:
        left = self.left_by(pairs, admittance)
        for start in range(0, len(left) * self.shunts, _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            left[rows] = self.without_shunt(rows, left[rows])
        return left

    def normal_equations(
        self, pairs: Array, weight: Array, noise: float = 0.0
    ) -> tuple[sp.csr_array, Array]:
        """H and g of the cost yᴴ H y − 2 Re(gᴴ y), the shunts eliminated.

        `noise` is the energy of each voltage's errors. Left in H, it would shrink strong branches,
        and false ones would make up for that.
        """
        ends = np.r_[pairs, pairs[:, ::-1]]
        order = np.argsort(ends[:, 0], kind="stable")
        (node, other), branch = ends[order].T, np.tile(np.arange(len(pairs)), 2)[order]
        blocks, linear = [], []
        for start, stop in pairwise(np.r_[np.unique(node, return_index=True)[1], len(node)]):
            own = self.voltage[row := node[start]]
            drops = own - self.voltage[other[start:stop]]
            if self.shunts:
                drops -= np.outer(drops @ own.conj() / np.vdot(own, own), own)
            conjugate = drops.conj()
            blocks.append(weight[row] * _without_noise(conjugate @ drops.T, noise))
            linear.append(weight[row] * (conjugate @ self.current[row]))
        gather = sp.csr_array((np.ones(len(ends)), (branch, np.arange(len(ends)))))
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


def _without_noise(products: Array, noise: float) -> Array:
    """Of drops from one node, whose errors add noise × (I + 11ᵀ). The result stays definite."""
    if not noise:
        return products
    size = len(products)
    root, inverse = (np.eye(size) + ((1 + size) ** power - 1) / size for power in (0.5, -0.5))
    powers, axes = np.linalg.eigh(inverse @ products @ inverse)
    axes = root @ axes
    return products - axes * np.clip(_MOST_NOISE_SHARE * powers, 0, noise) @ axes.conj().T


def physical_minimum(
    quadratic: sp.sparray, linear: Array, reward: Array | float = 0.0, likely: Array | None = None
) -> Array:
    """Minimises yᴴ H y − 2 Re(gᴴ y) − 2 reward·|y| over Re y ≥ 0 and Im y ≤ 0."""
    if not np.iscomplexobj(linear):
        return nonnegative_minimum(quadratic, linear + reward, likely)
    # In the variables (Re y, −Im y), with the reward along the middle of their quadrant.
    real = sp.block_array([[quadratic.real, quadratic.imag], [-quadratic.imag, quadratic.real]])
    bonus = reward / np.sqrt(2)
    likely = None if likely is None else np.tile(likely, 2)
    both = nonnegative_minimum(real, np.r_[linear.real + bonus, bonus - linear.imag], likely)
    return both[: len(linear)] - 1j * both[len(linear) :]


def nonnegative_minimum(quadratic: sp.sparray, linear: Array, likely: Array | None = None) -> Array:
    """The x ≥ 0 that minimises xᵀ H x − 2 gᵀx, by block principal pivoting (Júdice and Pires).

    A few sparse solves give the exact answer, in a fifth of an interior-point method's time.
    They start from the variables that are `likely` positive, which keeps the factors sparse.
    """
    diagonal = quadratic.diagonal()
    scale = 1 / np.sqrt(np.maximum(diagonal, 1e-24 * diagonal.max() + 1e-300))
    scaled = sp.diags_array(scale) @ quadratic @ sp.diags_array(scale)
    matrix, target = sp.csc_array(scaled + _RIDGE * sp.eye_array(len(linear))), linear * scale
    free = np.ones(len(linear), bool) if likely is None else likely.copy()
    least_pull = _RIDGE * np.median(abs(target))
    for pivots in count():
        values = np.zeros(len(target))
        if free.any():
            values[free] = splu(
                matrix[:, free][free],
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            ).solve(target[free])
        wanted = (target - matrix @ values > least_pull) & (pivots < _MOST_PIVOTS)
        if not (wrong := np.where(free, values < 0, wanted)).any():
            break
        free ^= wrong
    return values * scale
