"""A tree's voltages as a linear regression on its impedances.

On a tree the currents give the flows F, and V_n = V_0 + Σ z_e F_e along the path to n. With the
noise of the currents left out this is linear in z, so a wiring is judged in one small solve, also
where an impedance passes through zero and its admittance could not follow.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from pp_topoid._methods.arrays import Array


@dataclass(frozen=True)
class Wiring:
    """Each node but the root, which is its own parent, stands for the branch to its parent.

    Attributes:
        below: Nodes by nodes: each node's subtree, itself included. The root's row is empty.
    """

    parent: Array
    below: Array

    @classmethod
    def of(cls, pairs: Array, size: int) -> "Wiring":
        graph = sp.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
        order, parent = breadth_first_order(graph, 0, directed=False)
        parent[0], below = 0, np.eye(size, dtype=bool)
        for node in order[:0:-1]:
            below[parent[node]] |= below[node]
        below[0] = False
        return cls(parent.astype(np.int64), below)

    @cached_property
    def children(self) -> Array:
        return np.flatnonzero(self.parent != np.arange(len(self.parent)))

    @cached_property
    def pairs(self) -> Array:
        return np.c_[self.children, self.parent[self.children]]

    def neighbours(self, node: int) -> Array:
        around = self.parent == node
        around[self.parent[node]], around[node] = True, False
        return np.flatnonzero(around)

    def path(self, one: int, other: int) -> Array:
        return np.flatnonzero(self.below[:, one] ^ self.below[:, other])

    def exchanged(self, cut: int, one: int, other: int) -> "Wiring":
        """With the branch between two nodes instead of `cut`, which lies on their path."""
        moving = self.below[cut]
        inner, outer = (one, other) if moving[one] else (other, one)
        parent, below = self.parent.copy(), self.below.copy()
        below[self.path(self.parent[cut], outer)] ^= moving
        node, above, rest = inner, outer, moving
        while True:  # the way from the new end up to the cut turns round
            parent[node], below[node] = above, rest
            if node == cut:
                return Wiring(parent, below)
            node, above, rest = self.parent[node], node, moving & ~self.below[node]

    def threaded(self, leaf: int, branch: int) -> "Wiring":
        """With a leaf moved into the middle of another branch."""
        (root,) = self.neighbours(leaf)
        near, far = sorted((branch, self.parent[branch]), key=lambda end: len(self.path(leaf, end)))
        return self.rehung(leaf, root, near).rehung(far, near, leaf)

    def bypassed(self, node: int, toward: int) -> "Wiring":
        """With `node` as a leaf: its neighbour on the way to another node takes its branches."""
        around = self.neighbours(node)
        heir, wiring = min(around, key=lambda each: len(self.path(each, toward))), self
        for each in around[around != heir]:
            wiring = wiring.rehung(each, node, heir)
        return wiring

    def rehung(self, node: int, old: int, new: int) -> "Wiring":
        """With the branch from `node` to `old` led to `new` instead."""
        if old == new:
            return self
        return self.exchanged(node if self.parent[node] == old else old, node, new)

    def swapped(self, one: int, other: int) -> "Wiring":
        """With two nodes in each other's place."""
        order = np.arange(len(self.parent))
        order[[one, other]] = other, one
        return Wiring(order[self.parent[order]], self.below[order][:, order])

    def lost_in(self, other: "Wiring") -> Array:
        """The branches that `other` lacks."""
        nodes = np.flatnonzero(self.parent != other.parent)
        above = self.parent[nodes]
        return nodes[(other.parent[above] != nodes) & (above != nodes)]


@dataclass(frozen=True)
class Regression:
    """A wiring with its impedances, all by node.

    Attributes:
        current: Injections that add up to zero.
        residual: Voltages less the drops and their mean, in units of their noise.
        drops: Each branch's z F.
        oddity: What it would cost to lift a negative resistance or reactance to zero.
    """

    wiring: Wiring
    current: Array
    residual: Array
    drops: Array
    impedance: Array
    oddity: Array

    @classmethod
    def of(cls, wiring: Wiring, voltage: Array, current: Array) -> "Regression":
        zeros = np.zeros(len(voltage))
        empty = cls(
            wiring,
            current,
            voltage - voltage.mean(axis=0),
            np.zeros_like(voltage),
            zeros.astype(voltage.dtype),
            zeros,
        )
        return empty.refitted()

    @cached_property
    def energy(self) -> float:
        return float(np.vdot(self.residual, self.residual).real)

    def refitted(self) -> "Regression":
        return self._solved(self.wiring, np.arange(len(self.current)))

    def rewired(self, wiring: Wiring) -> "Regression":
        """Only the branches whose flow changes, and those next to a changed end, are refitted."""
        old = self.wiring
        moved = old.parent != wiring.parent
        ends = moved.copy()
        ends[old.parent[moved]] = ends[wiring.parent[moved]] = True
        touched = ends | ends[wiring.parent] | (old.below != wiring.below).any(axis=1)
        return self._solved(wiring, np.flatnonzero(touched))

    def _solved(self, wiring: Wiring, nodes: Array) -> "Regression":
        before, after = (each.below[nodes].astype(float) for each in (self.wiring, wiring))
        flow = _real_times(after, self.current)
        before -= before.mean(axis=1, keepdims=True)
        after -= after.mean(axis=1, keepdims=True)
        target = self.residual + _real_times(before.T, self.drops[nodes])
        information = (flow.conj() @ flow.T) * (after @ after.T)
        own = information.diagonal().real
        # A branch without a flow gets no impedance.
        np.fill_diagonal(information, own * (1 + 1e-12) + 1e-18 * own.max() + 1e-200)
        covariance = np.linalg.inv(information)
        found = covariance @ (flow.conj() * _real_times(after, target)).sum(axis=1)
        drops, impedance, oddity = self.drops.copy(), self.impedance.copy(), self.oddity.copy()
        drops[nodes], impedance[nodes] = found[:, None] * flow, found
        negative = np.minimum(found.real, 0) ** 2 + np.minimum(found.imag, 0) ** 2
        oddity[nodes] = negative / abs(covariance.diagonal())
        return replace(
            self,
            wiring=wiring,
            residual=target - _real_times(after.T, drops[nodes]),
            drops=drops,
            impedance=impedance,
            oddity=oddity,
        )


def _real_times(real: Array, matrix: Array) -> Array:
    """A real matrix times a complex one, at a quarter of the cost of converting it."""
    return (real @ np.ascontiguousarray(matrix).view(float)).view(matrix.dtype)
