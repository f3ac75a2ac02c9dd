"""Array types, and the sparse-matrix helpers that every method needs."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg import svd
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

Array = NDArray[Any]


def thinned(count: int, most: int) -> slice:
    """Every so many of `count` rows, so that at most `most` are left."""
    return slice(None, None, -(-count // most))


def incidence(pairs: Array, size: int) -> sp.csc_array:
    """Nodes by pairs: +1 at each pair's first node, -1 at its second."""
    count = len(pairs)
    return sp.csc_array(
        (np.tile([1.0, -1.0], count), (np.ravel(pairs), np.repeat(np.arange(count), 2))),
        shape=(size, count),
    )


def laplacian(pairs: Array, weights: Array, size: int) -> sp.csr_array:
    """Σ w_e a_e a_eᵀ over the pairs' incidence vectors a_e."""
    edges = incidence(pairs, size)
    return sp.csr_array(edges.multiply(weights) @ edges.T)


def pairs_of(matrix: sp.sparray | Array) -> Array:
    """The node pairs (i < j) that a nodal matrix couples, sorted."""
    magnitude = abs(sp.csr_array(matrix))
    upper = sp.triu(magnitude + magnitude.T, 1, format="csr")
    upper.sort_indices()
    return np.column_stack(upper.nonzero()).astype(np.int64)


def pair_list(pairs: Array) -> list[tuple[int, int]]:
    """Each pair as a rising tuple."""
    return [(first, second) for first, second in np.sort(pairs, axis=1).tolist()]


def pair_set(pairs: Array) -> set[tuple[int, int]]:
    return set(pair_list(pairs))


def entries(matrix: sp.sparray, rows: Array, columns: Array) -> Array:
    """matrix[rows[k], columns[k]] as a dense vector, also when there are none."""
    if not len(rows):
        return np.zeros(0, matrix.dtype)
    return np.asarray(sp.csr_array(matrix)[rows, columns]).ravel()


def components(pairs: Array, size: int) -> Array:
    """For each node, the number of its connected component."""
    # Built by hand, since the search calls this so often that SciPy's conversions would dominate.
    order = np.argsort(pairs[:, 0])
    starts = np.searchsorted(pairs[order, 0], np.arange(size + 1)).astype(np.int32)
    graph = sp.csr_array(
        (np.ones(len(pairs)), pairs[order, 1].astype(np.int32), starts), (size, size)
    )
    return connected_components(graph, directed=False)[1]


def eliminate(matrix: sp.sparray, kept: Array) -> sp.csr_array:
    """Kron reduction Y₁₁ − Y₁₂ Y₂₂⁻¹ Y₂₁ onto the nodes `kept`, in their order.

    Eliminated nodes that no path joins to a kept one drop out.
    """
    matrix = sp.csr_array(matrix)
    island = components(pairs_of(matrix), matrix.shape[0])
    inner = np.setdiff1d(np.flatnonzero(np.isin(island, island[kept])), kept)
    reduced = matrix[kept][:, kept]
    if not len(inner):
        return reduced
    outward = matrix[inner][:, kept].tocsc()
    border = np.flatnonzero(np.diff(outward.indptr))
    response = splu(matrix[inner][:, inner].tocsc()).solve(outward[:, border].toarray())
    spread = sp.eye_array(len(kept), format="csr")[border]
    return sp.csr_array(reduced - matrix[kept][:, inner] @ sp.csr_array(response) @ spread)


def thin_svd(matrix: Array) -> tuple[Array, Array, Array]:
    """LAPACK's fast driver fails to converge on a few finite matrices; the slow one does not."""
    if not np.isfinite(matrix).all():
        raise np.linalg.LinAlgError("The matrix is not finite.")
    try:
        return svd(matrix, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        return svd(matrix, full_matrices=False, lapack_driver="gesvd")
