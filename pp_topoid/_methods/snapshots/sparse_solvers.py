"""Sparse solutions b of drops @ b = power."""

import numpy as np
from scipy.optimize import linprog, nnls

from pp_topoid._methods.arrays import Array

_DEPENDENT = 1e-9


def least_l1(drops: Array, power: Array, free: Array, *, diagonal: bool = True) -> Array | None:
    """Minimises Σ|b|, plus |Σb| for the row's `diagonal`. Only `free` entries may be negative.

    Returns None if no such b exists.
    """
    count, scale = drops.shape[1], np.linalg.norm(power)
    if not scale:
        return np.zeros(count)
    system, target = np.c_[drops, -drops[:, free]], power / scale
    if diagonal and free.any():
        total = np.r_[np.ones(count), -np.ones(free.sum()), -1, 1]
        system = np.vstack([np.pad(system, ((0, 0), (0, 2))), total])
        target = np.r_[target, 0]
    solution = linprog(
        np.ones(system.shape[1]), A_eq=system, b_eq=target, options={"presolve": False}
    )
    if not solution.success:
        return None
    weights = solution.x[:count]
    weights[free] -= solution.x[count : count + free.sum()]
    return weights * scale


def least_squares(drops: Array, power: Array, free: Array) -> Array:
    """The best fit in which only the `free` entries may be negative."""
    weights = np.linalg.lstsq(drops, power, rcond=None)[0]
    if (weights[~free] >= 0).all():
        return weights
    both = np.c_[drops, -drops[:, free]]
    parts = nnls(both, power, maxiter=100 * both.shape[1])[0]
    weights = parts[: len(free)]
    weights[free] -= parts[len(free) :]
    return weights


def greedy(
    drops: Array, power: Array, most: int, goal: float, *, ols: bool, free: Array | None = None
) -> Array:
    """Adds up to `most` columns, one by one, until the residual's norm is below `goal`.

    Orthogonal matching pursuit takes the column that is most correlated with the residual.
    Orthogonal least squares (`ols`) takes the one that leaves the least after a new fit.
    """
    free = np.ones(drops.shape[1], bool) if free is None else free
    length = np.linalg.norm(drops, axis=0)
    remaining = drops / np.where(length > 0, length, 1)
    residual = power.copy()
    chosen: list[int] = []
    goal = max(goal, 1e-12 * float(np.linalg.norm(power)))
    while len(chosen) < most and residual @ residual > goal**2:
        left = np.sqrt(np.einsum("ij,ij->j", remaining, remaining))
        match = residual @ remaining
        score = np.where(free, abs(match), match) * (left > _DEPENDENT)
        best = int(np.argmax(score / np.maximum(left, _DEPENDENT) if ols else score))
        if score[best] <= 0:
            break
        chosen.append(best)
        direction = remaining[:, best] / left[best]
        residual -= direction * (direction @ residual)
        remaining -= direction[:, None] * (direction @ remaining)
    weights = np.zeros(drops.shape[1])
    if chosen:
        weights[chosen] = least_squares(drops[:, chosen], power, free[chosen])
    return weights
