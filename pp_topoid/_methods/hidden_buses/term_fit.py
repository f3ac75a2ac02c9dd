"""Generalised least squares of an impedance matrix by terms c u uᵀ.

An edge of a tree is such a term, with u marking the nodes beyond it. So is a change of any branch
of a mesh, with u the voltages that a unit current through that branch's ends causes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.distance_tree import Tree
from pp_topoid._methods.hidden_buses.regression import Impedances


@dataclass(frozen=True)
class TermFit:
    """The `values` c for the columns u of `terms`. One that no current probes has no variance."""

    data: Impedances
    terms: Array
    values: Array
    covariance: Array
    error: Array

    @classmethod
    def of(cls, data: Impedances, terms: Array, target: Array) -> "TermFit":
        fisher = _fisher(data, terms, terms)
        probed = abs(terms[data.injects]).max(axis=0) > 1e-9 * abs(terms).max(axis=0)
        scale = np.outer(*2 * [np.where(probed, fisher.diagonal().real, np.inf) ** -0.5])
        unit = np.eye(len(fisher))
        covariance = cho_solve(cho_factor(fisher * scale + 1e-12 * unit), unit) * scale
        values, error = np.zeros(len(fisher), complex), target
        # The second step removes what the ridge and rounding left, which exact data would show.
        for _ in range(2):
            values = values + covariance @ _forms(_pull(data, error), terms, terms.conj())
            error = target - terms * values @ terms.T
        return cls(data, terms, values, covariance, error)

    @classmethod
    def of_tree(cls, data: Impedances, tree: Tree) -> "TermFit":
        """The last one is remembered, since each test of a tree starts from its fit."""
        key = tree.parent.tobytes()
        if key not in data.last_fit:
            data.last_fit.clear()
            data.last_fit[key] = cls.of(data, tree.paths[: tree.n_observed], data.shared)
        return data.last_fit[key]

    @cached_property
    def pull(self) -> Array:
        return _pull(self.data, self.error)

    def gains(self, terms: Array) -> tuple[Array, Array, Array]:
        """The score test of each further term: its value, the information on that, and how much
        of it the present values would give up."""
        data, cross = self.data, _fisher(self.data, self.terms, terms)
        own = _forms(data.row_weight, terms, terms) * _forms(data.column_weight.T, terms, terms)
        effect = self.covariance @ cross
        information = (own - (cross.conj() * effect).sum(axis=0)).real
        information = np.where(information > 1e-9 * own.real, information, np.inf)
        values = _forms(self.pull, terms, terms.conj()) / information
        return values, np.where(np.isinf(information), 0, information), effect


def chi_square(data: Impedances, error: Array) -> float:
    return 2 * float(np.vdot(error, _pull(data, error)).real)


def _pull(data: Impedances, error: Array) -> Array:
    return data.row_weight @ error @ data.column_weight


def _fisher(data: Impedances, left: Array, right: Array) -> Array:
    return (left.conj().T @ data.row_weight @ right) * (
        left.conj().T @ data.column_weight.T @ right
    )


def _forms(matrix: Array, left: Array, right: Array) -> Array:
    """The diagonal of leftᴴ · matrix · right."""
    return np.einsum("ie,ie->e", left.conj(), matrix @ right)
