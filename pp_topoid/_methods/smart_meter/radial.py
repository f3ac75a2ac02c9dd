"""Impedances of a tree in closed form: the currents give the flows, and the flows the drops."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pp_topoid._methods.arrays import Array, incidence, pairs_of


def tree_admittances(
    columns: Array, pairs: Array, known: sp.csr_array, references: Array, noise: float
) -> Array:
    """A rough guess from columns of Re w, Re c and Im c. `noise` is the variance of Re w."""
    if not len(pairs):
        return np.zeros(0, complex)
    vm, real, imaginary = np.split(columns, 3)
    edges = incidence(np.r_[pairs, pairs_of(known)], len(vm))
    grounding = np.isin(np.arange(len(vm)), references) + 1e-14
    potential = splu(sp.csc_array(edges @ edges.T + sp.diags_array(grounding)))
    real, imaginary = (edges.T @ potential.solve(part) for part in (real, imaginary))
    flow = (real + 1j * imaginary)[: len(pairs)]
    return 1 / _impedances(flow, vm[pairs[:, 0]] - vm[pairs[:, 1]], noise)


def _impedances(flow: Array, drop: Array, noise: float) -> Array:
    """Regresses each drop on its flow, Re(z·flow), and keeps the result in the first quadrant."""
    energy = np.sum(abs(flow) ** 2, axis=1)
    carries = energy > 1e-14 * energy.max()
    if not carries.any():
        return np.full(len(flow), 1.0 + 1j)
    size = np.sqrt((np.sum(drop**2, axis=1) + noise) / np.where(carries, energy, 1))
    size[~carries] = np.median(size[carries])
    design = np.stack([flow.real, -flow.imag], axis=1)
    hold = (1e-3 * energy + noise / size**2)[:, None, None]
    parts = np.linalg.solve(
        design @ design.swapaxes(1, 2) + hold * np.eye(2),
        design @ drop[..., None] + hold * size[:, None, None] / np.sqrt(2),
    )[..., 0]
    return np.maximum(parts, 0.1 * size[:, None]) @ [1, 1j]
