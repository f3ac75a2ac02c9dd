"""Builds a tree from its leaves: the drop to a leaf follows from the leaf's own current alone.

Unlike the tree of closest voltages, this does not need loads that vary on their own.
"""

import numpy as np

from pp_topoid._methods.arrays import Array

# The share of a drop that losses and the powers' noise may leave unexplained.
_ROUGHNESS = 0.02


def peeled_pairs(columns: Array, allowed: Array, fed: Array, noise: float) -> Array | None:
    """Takes off the clearest leaf and adds its current to its parent's, until `fed` is left.

    Args:
        columns: Re w, Re c and Im c of all nodes in turn, by patterns.
        noise: The variance of Re w.

    Returns:
        None if `allowed` leaves some node without a parent.
    """
    vm, real, imaginary = np.split(columns, 3)
    flows = np.stack([real, -imaginary], axis=1)
    size, floor = len(vm), 2 * noise * columns.shape[1]
    top = np.arange(size)  # the node that holds each one's current by now
    parent, doubt = np.zeros(size, np.int64), np.full(size, np.inf)

    def examine(node: int) -> None:
        drops = vm[node] - vm
        energy = np.sum(drops**2, axis=1)
        left = np.maximum(energy - _explained(flows[node], drops), 0)
        # Of parents that fit alike, the nearest.
        cost = np.where(allowed[node] & (top != node), left + _ROUGHNESS**2 * energy, np.inf)
        parent[node] = best = np.argmin(cost)
        doubt[node] = cost[best] / (floor + _ROUGHNESS**2 * energy[best])

    for node in np.flatnonzero(~fed).tolist():
        examine(node)
    for _ in range(np.count_nonzero(~fed)):
        leaf = int(np.argmin(doubt))
        if doubt[leaf] == np.inf:
            return None
        heir = top[parent[leaf]]
        flows[heir] += flows[leaf]
        top[top == leaf], doubt[leaf] = heir, np.inf
        if not fed[heir]:
            examine(heir)
    return np.sort(np.c_[np.arange(size), parent][~fed], axis=1)


def _explained(flow: Array, drops: Array) -> Array:
    """The energy of each drop that the two parts of a flow explain with r ≥ 0 and x ≥ 0."""
    gram, products = flow @ flow.T, flow @ drops.T
    if not gram.any():
        return np.zeros(len(drops))
    gram += 1e-9 * np.trace(gram) * np.eye(2)
    impedance = np.linalg.solve(gram, products)
    both = np.where((impedance >= 0).all(axis=0), np.sum(impedance * products, axis=0), 0)
    single = np.maximum(products, 0) ** 2 / gram.diagonal()[:, None]
    return np.maximum(both, single.max(axis=0))
