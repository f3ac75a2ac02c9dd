"""Stacks of 1×1 or 2×2 blocks, one per term, and their elimination one term at a time."""

from collections.abc import Callable

import numpy as np

from pp_topoid._methods.arrays import Array


class Sweep:
    """A pivoted Cholesky elimination that keeps the statistics xᴴ M⁻¹ x of all terms current."""

    def __init__(self, vector: Array, blocks: Array, column: Callable[[int], Array]) -> None:
        self.vector, self.blocks, self.column = vector.copy(), blocks.copy(), column
        self.width = blocks.shape[1]
        self.floor = 1e-13 * abs(blocks) * np.eye(self.width)
        self._history = np.empty((8, len(blocks) * self.width), blocks.dtype)
        self._length = 0

    def statistics(self) -> Array:
        return statistic(self.vector, self.blocks)

    def vector_after(self, term: int) -> Array:
        return self._eliminated(term)[0]

    def pivot(self, term: int) -> None:
        self.vector, column = self._eliminated(term)
        if self._length == len(self._history):
            self._history = np.r_[self._history, np.empty_like(self._history)]
        self._history[self._length :][: self.width] = column.reshape(-1, self.width).T
        self._length += self.width
        self.blocks = self.blocks - times(column, adjoint(column)) + self.floor

    def _eliminated(self, term: int) -> tuple[Array, Array]:
        own = slice(term * self.width, (term + 1) * self.width)
        history = self._history[: self._length]
        column = self.column(term) - history.T @ history[:, own].conj()
        root = inverse(self.blocks[term])
        root = np.sqrt(root) if self.width == 1 else _square_root(root)
        column = (column @ root).reshape(-1, self.width, self.width)
        return self.vector - times(column, adjoint(root) @ self.vector[term]), column


def _square_root(block: Array) -> Array:
    scales, axes = np.linalg.eigh(block)
    return axes * np.sqrt(abs(scales))


def diagonal_blocks(matrix: Array, width: int) -> Array:
    count = len(matrix) // width
    return matrix.reshape(count, width, count, width)[np.arange(count), :, np.arange(count)]


def times(left: Array, right: Array) -> Array:
    """The product of stacked 1×1 or 2×2 blocks; `@` is slow on such small ones."""
    product = left[..., :, :1] * right[..., :1, :]
    return product if left.shape[-1] == 1 else product + left[..., :, 1:] * right[..., 1:, :]


def adjoint(blocks: Array) -> Array:
    return blocks.conj().swapaxes(-1, -2)


def inverse(blocks: Array) -> Array:
    tiny = np.finfo(float).tiny ** 0.5
    if blocks.shape[-1] == 1:
        return 1 / np.maximum(abs(blocks.real), tiny)
    determinant = blocks[..., 0, 0] * blocks[..., 1, 1] - blocks[..., 0, 1] * blocks[..., 1, 0]
    adjugate = blocks[..., ::-1, ::-1] * np.array([[1, -1], [-1, 1]])
    return adjugate / np.maximum(abs(determinant), tiny)[..., None, None]


def statistic(vector: Array, blocks: Array) -> Array:
    return times(adjoint(vector), times(inverse(blocks), vector))[..., 0, 0].real
