"""A tree with latent junctions from noisy additive distances.

Seen from a root, the distances d are the same knowledge as the shared paths
s_ij = (d_0i + d_0j − d_ij) / 2, the depth at which the ways to i and j part. A regression of
voltages on injections yields s directly, and its errors are closer to independent than those of
d. Lengths are real, or complex with both parts non-negative. A complex standard deviation holds
those of the two parts; a real one applies to each.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pp_topoid._methods.arrays import Array


@dataclass(frozen=True)
class Tree:
    """Node 0 is the root, nodes below `n_observed` are observed, and the others are junctions.

    Attributes:
        parent: Of each node from 1 on. Edge e joins node e + 1 to its parent.
        length, std: Of each edge. The std is infinite if the data say nothing about it.
    """

    n_observed: int
    parent: Array
    length: Array
    std: Array

    @property
    def size(self) -> int:
        return len(self.parent) + 1

    @property
    def pairs(self) -> Array:
        return np.column_stack([self.parent, np.arange(1, self.size)])

    @cached_property
    def downwards(self) -> list[int]:
        """The nodes from 1 on, each after its parent."""
        children: list[list[int]] = [[] for _ in range(self.size)]
        for parent, child in self.pairs.tolist():
            children[parent].append(child)
        order = children[0]
        for node in order:
            order += children[node]
        return order

    @cached_property
    def paths(self) -> Array:
        """Nodes by edges: 1 where the edge lies between the node and the root."""
        paths = np.zeros((self.size, self.size - 1))
        for node in self.downwards:
            paths[node] = paths[self.parent[node - 1]]
            paths[node, node - 1] = 1
        return paths

    @property
    def evidence(self) -> Array:
        """For each edge, the χ² by which its length exceeds zero."""
        return ((np.maximum(_parts(self.length), 0) / _std_parts(self.std, self.length)) ** 2).sum(
            0
        )


# The lengths that fit a tree's shape best, and their standard deviations.
Fit = Callable[[Tree], tuple[Array, Array]]


def least_evidence(n_observed: int) -> float:
    """The χ² that noise alone gives to any edge of such a tree less than once in 1000 times."""
    return float(2 * (np.log(n_observed) + 6))


def from_shared_paths(
    shared: Array, std: Array, fit: Fit | None = None, *, caution: float = 3.0
) -> Tree:
    """Joins the deepest pair again and again, then contracts what does not differ from zero.

    Observed nodes may be leaves or inner nodes. Two of them are never merged, so an edge between
    them may be left without `evidence`.

    Args:
        shared: Nodes by nodes; the root's row and column are ignored. It need not be symmetric:
            (i, j) and (j, i) are two readings of one depth.
        std: Of each entry. Infinite marks an entry that is unknown, such as the column of a node
            that injects nothing.
        fit: Takes the place of the fit for independent errors, where their correlation is known.
        caution: Standard deviations taken off a depth, so that a vague one does not win by luck.
    """
    weight = _std_parts(std, shared) ** -2.0
    weighted = np.where(weight > 0, _parts(shared), 0) * weight
    parent = _joined(weighted[:, 1:, 1:], weight[:, 1:, 1:], caution)
    tree = Tree(len(shared), parent, np.zeros(len(parent)), np.ones(len(parent)))
    return contracted(tree, fit or (lambda tree: _independent_fit(tree, weighted, weight)))


def contracted(tree: Tree, fit: Fit) -> Tree:
    """The tree without the junctions that an edge of too little evidence ties to a neighbour."""
    while True:
        length, std = fit(tree)
        tree = replace(tree, length=length, std=std)
        weak = (tree.pairs.max(axis=1) >= tree.n_observed) & (
            tree.evidence < least_evidence(tree.n_observed)
        )
        if not weak.any():
            return tree
        # A node of unknown depth takes a junction only after those whose depth matches it.
        measured = weak & np.isfinite(tree.std)
        tree = _merged(tree, np.flatnonzero(measured if measured.any() else weak))


def _merged(tree: Tree, edges: Array) -> Tree:
    """Contracts those of `edges` that are the weakest at both their ends."""
    target, touched = np.arange(tree.size), np.zeros(tree.size, bool)
    kept, pairs = np.ones(tree.size - 1, bool), tree.pairs
    for edge in edges[np.argsort(tree.evidence[edges], kind="stable")]:
        ends = pairs[edge]
        if not touched[ends].any():
            target[ends.max()], kept[edge] = ends.min(), False
        touched[ends] = True
    pairs = np.unique(target, return_inverse=True)[1][pairs[kept]]
    order = np.argsort(pairs[:, 1])
    return Tree(tree.n_observed, pairs[order, 0], tree.length[kept][order], tree.std[kept][order])


def _joined(weighted: Array, weight: Array, caution: float) -> Array:
    """The parents in the binary tree that has every node but the root as a leaf."""
    count = weight.shape[1]
    weighted, weight = (each + each.swapaxes(1, 2) for each in (weighted, weight))
    # Real and imaginary parts count by their signal-to-noise ratios.
    mix = abs(weighted).sum(axis=(1, 2))
    mix = (mix / mix.sum() if mix.any() else np.ones(len(mix)))[:, None]
    active = np.ones(count, bool)

    def depths(row: int) -> Array:
        known = np.maximum(weight[:, row], 1e-200)
        depth = (mix * weighted[:, row] / known).sum(0) - caution * np.sqrt((mix**2 / known).sum(0))
        depth[~active] = depth[row] = -np.inf
        return depth

    depth = np.array([depths(row) for row in range(count)])
    partner, rows = depth.argmax(axis=1), np.arange(count)
    node, parent = rows + 1, np.zeros(2 * count - 1, np.int64)
    for junction in range(count + 1, 2 * count):
        one = int(depth[rows, partner].argmax())
        other = partner[one]
        parent[node[[one, other]] - 1] = junction
        node[one] = junction
        active[other] = False
        for sums in (weighted, weight):
            sums[:, one] = sums[:, :, one] = sums[:, one] + sums[:, other]
        depth[other] = depth[:, other] = -np.inf
        depth[one] = depth[:, one] = depths(one)
        stale = (partner == one) | (partner == other) | (depth[:, one] > depth[rows, partner])
        partner[stale & active] = depth[stale & active].argmax(axis=1)
    return parent


def _independent_fit(tree: Tree, weighted: Array, weight: Array) -> tuple[Array, Array]:
    """A node's depth is the weighted mean of the entries whose ways part there."""
    parting = np.zeros((tree.size, tree.n_observed), np.int64)
    for node in tree.downwards:
        below = tree.paths[: tree.n_observed, node - 1] > 0
        parting[node] = np.where(below, node, parting[tree.parent[node - 1]])
    where = parting[1 : tree.n_observed, 1:].ravel()
    sums, weights = (
        np.array([np.bincount(where, part[1:, 1:].ravel(), tree.size) for part in each])
        for each in (weighted, weight)
    )
    weights[:, 0] = np.inf
    variance = np.divide(1, weights, out=np.full(weights.shape, np.inf), where=weights > 0)
    depth = sums * np.where(weights > 0, variance, 0)
    std = np.sqrt(variance[:, 1:] + variance[:, tree.parent])
    return _whole(np.where(np.isinf(std), 0, depth[:, 1:] - depth[:, tree.parent])), _whole(std)


def _parts(values: Array) -> Array:
    return np.array([values.real, values.imag] if np.iscomplexobj(values) else [values], float)


def _std_parts(std: Array, values: Array) -> Array:
    return np.broadcast_to(_parts(std), (2 if np.iscomplexobj(values) else 1, *values.shape))


def _whole(parts: Array) -> Array:
    if len(parts) == 1:
        return parts[0]
    # Set part by part, since 1j × inf has no real part.
    whole = parts[0].astype(complex)
    whole.imag = parts[1]
    return whole
