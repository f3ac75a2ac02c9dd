"""A nodal matrix as a sum of rank-one terms, Y = Σ x_k u_k v_kᵀ.

A term is a row (a, b, c, d) of node numbers with u = e_a − e_b and v = e_c − e_d: the current
x·(V_c − V_d) enters the grid at a and leaves it at b. GROUND stands for no node.
"""

import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array

# As an index, this picks the extra last row or column of a padded matrix.
GROUND = -1
CURRENT, VOLTAGE = slice(0, 2), slice(2, 4)
# Pieces of this size stay in the processor's cache.
_CACHED_ENTRIES = 30_000


def branch_terms(pairs: Array) -> Array:
    return np.tile(np.sort(np.asarray(pairs, np.int64).reshape(-1, 2), axis=1), 2)


def shunt_terms(nodes: Array) -> Array:
    return np.tile(np.c_[nodes, np.full(len(nodes), GROUND)], 2).astype(np.int64)


def skew_terms(pairs: Array) -> Array:
    """What makes Y_ij differ from Y_ji; with a branch and two shunts, a phase shifter."""
    return np.c_[pairs[:, 0], np.full(len(pairs), GROUND), pairs].astype(np.int64)


def is_branch(terms: Array) -> Array:
    return terms[:, 1] != GROUND


def is_shunt(terms: Array) -> Array:
    return terms[:, 3] == GROUND


def is_skew(terms: Array) -> Array:
    return ~is_branch(terms) & ~is_shunt(terms)


def keys(terms: Array) -> Array:
    """One integer per term, for set operations."""
    return (terms[:, 2] << 32) + ((terms[:, 3] + 1) << 1) + is_branch(terms)


def padded(matrix: Array) -> Array:
    """With a zero row and column for GROUND."""
    result = np.zeros((len(matrix) + 1, matrix.shape[1] + 1), matrix.dtype)
    result[:-1, :-1] = matrix
    return result


def gram(matrix: Array, left: Array, right: Array) -> Array:
    """(e_a − e_b)ᵀ M (e_c − e_d) for all rows (a, b) of `left` and (c, d) of `right`."""
    result = np.empty((len(left), len(right)), matrix.dtype)
    plus, minus = np.ascontiguousarray(right.T)
    length = max(1, _CACHED_ENTRIES // max(len(right), len(matrix)))
    for start in range(0, len(left), length):
        part = slice(start, start + length)
        rows = matrix[left[part, 0]] - matrix[left[part, 1]]
        np.subtract(rows.take(plus, axis=1), rows.take(minus, axis=1), out=result[part])
    return result


def paired(matrix: Array, left: Array, right: Array) -> Array:
    """The diagonal of `gram`."""
    (a, b), (c, d) = left.T, right.T
    return matrix[a, c] - matrix[a, d] - matrix[b, c] + matrix[b, d]


def all_pairs(matrix: Array) -> Array:
    """(e_i − e_j)ᵀ M (e_i − e_j) for all i and j."""
    diagonal = matrix.diagonal()
    return diagonal[:, None] + diagonal - matrix - matrix.T


def assemble(terms: Array, values: Array, size: int, *, dense: bool) -> Array | sp.csr_array:
    rows, columns = terms[:, [0, 0, 1, 1]].ravel(), terms[:, [2, 3, 2, 3]].ravel()
    data = np.outer(values, [1, -1, -1, 1]).ravel()
    if dense:
        matrix = np.zeros((size + 1, size + 1), values.dtype)
        np.add.at(matrix, (rows, columns), data)
        return matrix[:-1, :-1]
    real = (rows != GROUND) & (columns != GROUND)
    return sp.csr_array((data[real], (rows[real], columns[real])), shape=(size, size))


def node_sums(pairs: Array, values: Array, size: int) -> Array:
    sums = np.zeros(size, values.dtype)
    np.add.at(sums, pairs.ravel(), np.repeat(values, 2))
    return sums


def is_physical(admittance: Array) -> Array:
    """Whether a branch is more resistive and inductive than the opposite.

    The half plane leaves room for noise around a resistance of zero.
    """
    return admittance.real - admittance.imag > 0
