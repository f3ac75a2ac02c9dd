"""Tells junctions from loops, which a tree with a few junctions can imitate within the noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from pp_topoid._methods.arrays import Array, eliminate, entries, incidence, laplacian, pairs_of
from pp_topoid._methods.distance_tree import Tree, least_evidence
from pp_topoid._methods.hidden_buses.regression import Impedances
from pp_topoid._methods.hidden_buses.term_fit import TermFit, chi_square

_LOOPS_TESTED = 300
# A loop that takes more junctions to imitate is large enough for `loop_evidence`.
_MOST_IMITATING_JUNCTIONS = 4
_MOST_CHANGES = 12
# A triangle ties with its star exactly, so a mesh must be better by this much χ².
_LEAST_LEAD = 3.0


def loop_evidence(data: Impedances, tree: Tree) -> float:
    """The largest χ² that one more branch between any two nodes of the tree would explain."""
    fit = TermFit.of_tree(data, tree)
    return _best_loop(fit, fit.terms * fit.values @ tree.paths.T)[0]


def mesh_fits_better(data: Impedances, tree: Tree) -> bool:
    """Whether a grid without junctions beats the tree, each branch at the same price.

    The search starts from the tree's Kron reduction, and drops or exchanges one branch at a time.
    """
    if not 0 < tree.size - tree.n_observed <= _MOST_IMITATING_JUNCTIONS:
        return False
    length = np.where(np.isfinite(tree.std), tree.length, 1e-3 * abs(tree.length).max())
    reduced = eliminate(laplacian(tree.pairs, 1 / length, tree.size), np.arange(tree.n_observed))
    pairs = pairs_of(reduced)
    if len(pairs) > tree.size + _MOST_CHANGES:
        return False
    mesh = _Mesh(data, pairs, -entries(sp.csr_array(reduced), *pairs.T))
    to_beat = mesh.square + least_evidence(tree.n_observed) * (tree.size - 1) - _LEAST_LEAD
    for _ in range(_MOST_CHANGES):
        other = mesh.without_weakest()
        if other.cost >= mesh.cost:
            other = mesh.with_best_loop().without_weakest()
        if other.cost > mesh.cost - 0.1:
            break
        mesh = other
    return mesh.cost < to_beat


@dataclass(frozen=True)
class _Mesh:
    """Branches among the metered nodes, node 0 being the root."""

    data: Impedances
    pairs: Array
    admittance: Array

    @cached_property
    def impedances(self) -> Array:
        matrix = laplacian(self.pairs, self.admittance, len(self.data.shared)).toarray()
        return np.pad(np.linalg.inv(matrix[1:, 1:]), (1, 0))

    @cached_property
    def square(self) -> float:
        return chi_square(self.data, self.data.shared - self.impedances)

    @property
    def cost(self) -> float:
        return self.square + least_evidence(len(self.data.shared)) * len(self.pairs)

    @cached_property
    def step(self) -> tuple[TermFit, Array]:
        """The linearised fit, and the impedance R between each branch's ends. A change δ of one
        admittance adds exactly −δ/(1 + δR) u uᵀ."""
        terms = self.impedances @ incidence(self.pairs, len(self.impedances))
        column = np.arange(len(self.pairs))
        across = terms[self.pairs[:, 0], column] - terms[self.pairs[:, 1], column]
        return TermFit.of(self.data, terms, self.data.shared - self.impedances), across

    def fitted(self) -> "_Mesh":
        mesh, share = self, 1.0
        for _ in range(12):
            values, across = share * mesh.step[0].values, mesh.step[1]
            moved = _Mesh(self.data, self.pairs, mesh.admittance - values / (1 + values * across))
            if abs(moved.square - mesh.square) < 0.05:
                break
            mesh, share = (moved, 1.0) if moved.square < mesh.square else (mesh, share / 3)
        return mesh

    def without_weakest(self) -> "_Mesh":
        fit, across = self.step
        bypassed = 1 - self.admittance * across
        variance = fit.covariance.diagonal().real
        loose = np.flatnonzero((abs(bypassed) > 1e-6) & (variance > 0))
        if not len(loose):
            return self
        loss = abs(self.admittance[loose] / bypassed[loose]) ** 2 / variance[loose]
        kept = np.arange(len(self.pairs)) != loose[loss.argmin()]
        return _Mesh(self.data, self.pairs[kept], self.admittance[kept]).fitted()

    def with_best_loop(self) -> "_Mesh":
        pair = _best_loop(self.step[0], self.impedances)[1]
        return _Mesh(self.data, np.r_[self.pairs, [pair]], np.r_[self.admittance, 0]).fitted()


def _best_loop(fit: TermFit, columns: Array) -> tuple[float, tuple[int, int]]:
    """The χ² and the ends of the best further branch, given each node's column of impedances."""
    first, second = np.triu_indices(columns.shape[1], 1)

    def by_pair(matrix: Array, right: Array) -> Array:
        forms = columns.conj().T @ matrix @ right
        own = forms.diagonal()
        return abs(own[first] + own[second] - forms[first, second] - forms[second, first])

    own = by_pair(fit.data.row_weight, columns) * by_pair(fit.data.column_weight.T, columns)
    rough = by_pair(fit.pull, columns.conj()) ** 2 / np.where(own > 0, own, np.inf)
    tested = np.argsort(-rough)[:_LOOPS_TESTED]
    values, information, _ = fit.gains(columns[:, first[tested]] - columns[:, second[tested]])
    evidence = 2 * abs(values) ** 2 * information
    best = tested[evidence.argmax()]
    return float(evidence.max()), (int(first[best]), int(second[best]))
