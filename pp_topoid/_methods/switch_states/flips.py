"""How the state estimator's residual changes when one or two elements change their state.

A change releases some rows of the factorised system M and adds others. Both border it by columns
Z and a corner C, and the residual grows by vᵀ (C − Zᵀ M⁻¹ Z)⁻¹ v for the mismatch v.
"""

import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.switch_states.model import Linearised, Switchable

# Up to this many elements are paired with every other one.
_LEADS = 48
_CHUNK = 32


class Flips:
    def __init__(self, grid: Switchable, systems: list[Linearised]) -> None:
        self.steps = [_Step(system, _slots(grid)) for system in systems]
        self.count = grid.n_elements

    def singles_and_pairs(self, closed: Array) -> tuple[Array, Array]:
        """Pairs of elements, with the same one twice for a single, and the added residuals."""
        everything = np.arange(self.count)
        singles = np.sum([_added(step.blocks, step.mismatch) for step in self.steps], axis=0)
        leads = self._leads(singles, closed)
        pairs = np.array([np.sum([s.with_each(e) for s in self.steps], axis=0) for e in leads])
        first, second = np.meshgrid(leads, everything, indexing="ij")
        once = ~np.isin(second, leads) | (first < second)
        changes = np.r_[np.c_[everything, everything], np.c_[first[once], second[once]]]
        return changes, np.r_[singles, pairs[once]]

    def _leads(self, singles: Array, closed: Array) -> Array:
        """Those that strain the fit, those that are cheap to change, and the open ones."""
        strain = np.sum([step.strain() for step in self.steps], axis=0)
        ranks = [np.argsort(np.argsort(key)) for key in (-strain, singles)]
        ranks.append(np.where(closed, self.count, np.argsort(np.lexsort((singles, closed)))))
        return np.sort(np.argsort(np.min(ranks, axis=0))[:_LEADS])


class _Step:
    def __init__(self, system: Linearised, slots: Array) -> None:
        columns, corner, mismatch = system.border()
        # Elements with fewer gates are padded with a column that changes nothing.
        columns = sp.hstack([columns, sp.csc_array((columns.shape[0], 1))], format="csc")
        self.columns, self.solve = columns[:, slots.ravel()], system.solve
        self.mismatch = np.r_[mismatch, 0][slots]
        count, self.width = slots.shape
        self.blocks = np.r_[corner, 1][slots][:, :, None] * np.eye(self.width)
        for start in range(0, count, _CHUNK):
            some = self.columns[:, start * self.width : (start + _CHUNK) * self.width]
            size = some.shape[1] // self.width
            product = (some.T @ self.solve(some.toarray())).reshape(2 * (size, self.width))
            self.blocks[start : start + size] -= np.einsum("iaib->iab", product)

    def strain(self) -> Array:
        """What each element's present rows add to the residual."""
        half = self.width // 2
        return -_added(self.blocks[:, :half, :half], self.mismatch[:, :half])

    def with_each(self, lead: int) -> Array:
        own = self.columns[:, lead * self.width : (lead + 1) * self.width].toarray()
        cross = -(self.columns.T @ self.solve(own)).reshape(self.blocks.shape)
        cross[lead] = 0
        corner = np.broadcast_to(self.blocks[lead], cross.shape)
        blocks = np.block([[corner, cross.transpose(0, 2, 1)], [cross, self.blocks]])
        mismatch = np.broadcast_to(self.mismatch[lead], self.mismatch.shape)
        return _added(blocks, np.c_[mismatch, self.mismatch])


def _slots(grid: Switchable) -> Array:
    """Elements by their border columns: released ones, then added ones. −1 is padding."""
    count, parts = len(grid.gates), 1 if grid.dc else 2
    order = np.argsort(grid.owner, kind="stable")
    place = np.arange(count) - np.searchsorted(grid.owner[order], grid.owner[order])
    gates = np.full((grid.n_elements, place.max() + 1), -1)
    gates[grid.owner[order], place] = order
    return np.hstack([np.where(gates < 0, -1, gates + k * count) for k in range(2 * parts)])


def _added(blocks: Array, mismatch: Array) -> Array:
    # A row that nothing checks has a zero on the diagonal, and releasing it changes nothing.
    blocks = blocks - 1e-24 * np.eye(blocks.shape[-1])
    scale = 1 / np.sqrt(abs(blocks).max(axis=2))
    blocks, mismatch = blocks * scale[:, :, None] * scale[:, None, :], mismatch * scale
    try:
        solved = np.linalg.solve(blocks, mismatch[:, :, None])
    except np.linalg.LinAlgError:
        solved = np.linalg.pinv(blocks, hermitian=True) @ mismatch[:, :, None]
    return (mismatch * solved[:, :, 0]).sum(axis=1)
