"""The tree of shortest distances that completes the known branches."""

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search.model import Layout


def spanning_pairs(layout: Layout) -> Array:
    """On a radial grid with independent loads, the variance of a voltage difference grows along
    every path, so this tree is the grid (Deka, Backhaus and Chertkov)."""
    joined = layout.group[:, None] == layout.group
    ranks = np.empty(layout.distance.size)
    ranks[np.argsort(layout.distance, axis=None)] = np.arange(len(ranks))
    length = np.where(joined, 1, np.where(layout.allowed, 2 + ranks.reshape(joined.shape), 0))
    pairs = np.column_stack(minimum_spanning_tree(np.triu(length, 1)).nonzero()).astype(np.int64)
    return pairs[~joined[*pairs.T]]
