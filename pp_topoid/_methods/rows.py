"""Sign-constrained least squares of I = Y V, with one weight per row. It is convex and sparse.

A node that injects nothing can trade its star of branches for a mesh among its neighbours at no
cost, down to being cut off. Of these equal fits, a small reward on such nodes' admittance picks
the one in which they are most strongly connected.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array, laplacian
from pp_topoid._methods.row_equations import RowEquations, physical_minimum
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.candidates import best_per_node, unique_pairs
from pp_topoid._methods.search.model import Layout

_MOST_ROUNDS = 12
# No row is trusted more than this over the typical one, which keeps the program well scaled.
_WEIGHT_RANGE = 1e-4


@dataclass(frozen=True, kw_only=True)
class RowProblem(RowEquations):
    """The rows, with the noise of their readings and what is known of their nodes."""

    voltage_variance: float
    current_variance: Array
    layout: Layout

    @cached_property
    def relative(self) -> Array:
        """Voltages against their mean, with GROUND as the last row."""
        ground = np.zeros((1, self.voltage.shape[1]))
        return np.r_[self.voltage, ground] - self.voltage.mean(axis=0)

    @cached_property
    def moments(self) -> Array:
        return self.relative.conj() @ self.relative.T

    @cached_property
    def allowed(self) -> Array:
        """Without idle nodes that merely repeat another's voltage: nothing bounds their reward."""
        layout, moments = self.layout, self.moments
        drops = tm.all_pairs(moments[:-1, :-1]).real
        apart = drops.copy()
        if self.shunts:  # charging makes a stub's voltage a fixed multiple of its root's
            cross = moments[:-1, :-1] - moments[-1, :-1]
            along = cross.diagonal()[:, None] - cross
            apart -= abs(along) ** 2 / (abs(self.voltage) ** 2).sum(axis=1)[:, None]
        limit = 4 * self.voltage.shape[1] * self.voltage_variance + 1e-13 * abs(moments).max()
        order = np.arange(layout.size)
        senior = ~self.lone | (order < order[:, None])
        twin = self.lone & ((apart < limit) & senior & layout.allowed).any(axis=1)
        return layout.allowed & np.outer(~twin, ~twin)

    @cached_property
    def lone(self) -> Array:
        """Idle nodes without a known branch."""
        return self.layout.idle & (np.bincount(self.layout.group)[self.layout.group] == 1)


def sparse_physical_fit(rows: RowProblem) -> tuple[Array, Array]:
    """Pairs and admittances. Each round reweights the rows and offers them new partners."""
    layout, columns = rows.layout, rows.voltage.shape[1]
    pairs = unique_pairs(best_per_node(-layout.distance, rows.allowed, 3))
    admittance = np.zeros(0, rows.voltage.dtype)
    if not len(pairs):
        return pairs, admittance
    lone = rows.lone
    error = (abs(rows.residual(pairs[:0], admittance)) ** 2).sum(axis=1)
    typical = np.median(error[error > 0]) if error.any() else 1.0
    nearest = np.where(rows.allowed, tm.all_pairs(rows.moments[:-1, :-1]).real, np.inf).min(axis=1)
    strength = np.full(
        layout.size, np.sqrt(typical / max(np.median(nearest[np.isfinite(nearest)]), 1e-300))
    )
    level, relative_error = typical, np.zeros(layout.size)
    error, earlier = 0.1 * error, None
    for _ in range(_MOST_ROUNDS):
        noise = columns * (rows.current_variance + 2 * rows.voltage_variance * strength**2)
        weight = 1 / (error + noise + level)
        # Shrinking an idle node's branches shrinks its residual; the first term cancels that gain.
        reward = lone * (weight * relative_error * strength**2 + 0.05) / strength
        # The reward tapers off, so that a star which nothing else limits grows tenfold at most.
        admittance = _solve(rows, pairs, weight, reward, taper=0.1 * reward / strength)
        sums = tm.node_sums(pairs, abs(admittance), layout.size)
        kept = abs(admittance) > 1e-5 * sums[pairs].min(axis=1)
        pairs, admittance = pairs[kept], admittance[kept]
        if not len(pairs):
            break
        residual = rows.residual(pairs, admittance)
        error = (abs(residual) ** 2).sum(axis=1)
        relative_error = error / np.maximum(sums, 1e-150) ** 2
        strength = np.maximum(sums, 0.05 * np.median(sums[sums > 0]))
        noise = columns * (rows.current_variance + 2 * rows.voltage_variance * strength**2)
        error = np.where(lone, relative_error * strength**2, error)
        unexplained = np.flatnonzero(error > 3 * noise)
        progress = np.log1p(error / noise).sum()
        settled = earlier is not None and progress > 0.97 * earlier
        if earlier is not None and (
            not len(unexplained) or (settled and level < 2 * error.mean() * _WEIGHT_RANGE)
        ):
            break
        earlier, level = (
            progress,
            max(min(0.1 * level, np.median(error)), _WEIGHT_RANGE * error.mean()),
        )
        solution = pairs, admittance
        pairs = unique_pairs(pairs, _new_partners(rows, pairs, residual, unexplained))
    else:
        pairs, admittance = solution
    return pairs, admittance


def _new_partners(rows: RowProblem, pairs: Array, residual: Array, nodes: Array) -> Array:
    """For each node, the two partners that best explain its residual beyond the present ones."""
    size = rows.layout.size
    links = sp.csr_array(laplacian(pairs, np.ones(len(pairs)), size))
    pull = residual[nodes] @ rows.relative.conj().T
    found = [pairs[:0]]
    for node, own_pull in zip(nodes, pull, strict=True):
        present = links.indices[links.indptr[node] : links.indptr[node + 1]]
        present = np.r_[present[present != node], [size] * rows.shunts].astype(int)
        moments = rows.moments
        cross = (
            moments[present]
            - moments[node]
            - (moments[present, node] - moments[node, node])[:, None]
        )
        drops = (moments.diagonal() + moments[node, node] - 2 * moments[node]).real
        gradient = own_pull[node] - own_pull
        inner = cross[:, present] + np.diag(1e-11 * drops[present] + 1e-300)
        response = np.linalg.solve(inner, cross)
        gradient = (gradient - response.conj().T @ gradient[present])[:size]
        left = np.maximum(drops - (cross.conj() * response).sum(axis=0).real, 1e-11 * drops)[:size]
        merit = abs(gradient) ** 2 / (left + 1e-300) * np.where(tm.is_physical(gradient), 1, 0.1)
        merit *= rows.allowed[node]
        merit[present[present < size]] = 0
        best = np.argsort(-merit)[:2]
        found.append(np.c_[np.full(len(best), node), best][merit[best] > 0])
    return np.concatenate(found)


def _solve(rows: RowProblem, pairs: Array, weight: Array, reward: Array, taper: Array) -> Array:
    """Minimises Σ weight·|residual|² − Σ (2 reward·|y| − taper·|y|²) over physical signs."""
    quadratic, linear = rows.normal_equations(pairs, weight)
    quadratic += sp.diags_array(taper[pairs].sum(axis=1))
    return physical_minimum(quadratic, linear, reward[pairs].sum(axis=1))
