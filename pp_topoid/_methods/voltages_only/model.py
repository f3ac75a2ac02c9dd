"""The Gaussian likelihood of the voltages on a given graph, and its maximum.

cov(x) = A⁻¹ F Fᴴ A⁻ᴴ + noise. A is the graph's linearised power flow, with a free weight per
branch. F has a column for each bus's own fluctuation, and one for each profile that buses share.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.voltages_only.moments import Moments

_STEPS = 30
# A parameter changes the covariance by Σ (u vᴴ + v uᴴ), over one or two (u, v). These are the
# whitened u and v as columns, one per parameter.
Terms = list[tuple[Array, Array]]


@dataclass(frozen=True)
class Model:
    """Parameters, in this order: the weights' log-moduli and phases, the log-scales of the own
    fluctuations, the free entries of F, and the logs of the noise variances if they are unknown.
    """

    data: Moments
    pairs: Array
    weights: Array
    loadings: Array
    noise: Array

    @classmethod
    def start(cls, data: Moments, pairs: Array) -> "Model":
        weights = 1 / np.sqrt(data.distances[tuple(pairs.T)] + data.floor.min())
        weights = weights + 0j if data.has_phase else weights
        flow = data.flow_matrix(pairs, weights)
        own = np.sqrt(((flow @ data.covariance) * flow.conj()).sum(axis=1).real)
        return cls(data, pairs, weights, np.diag(own).astype(flow.dtype), data.first_noise)

    @property
    def n_profiles(self) -> int:
        return self.loadings.shape[1] - len(self.loadings)

    @property
    def n_loops(self) -> int:
        return len(self.pairs) - len(np.unique(self.pairs)) + 1

    @cached_property
    def response(self) -> Array:
        return np.linalg.inv(self.data.flow_matrix(self.pairs, self.weights))

    @cached_property
    def moves(self) -> Array:
        return self.response @ self.loadings

    @cached_property
    def signal(self) -> Array:
        return self.moves @ self.moves.conj().T

    @cached_property
    def whitener(self) -> Array:
        root = np.linalg.cholesky(self.signal + self.data.noise_matrix(self.noise))
        return solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)

    @cached_property
    def residual(self) -> Array:
        """The whitened sample covariance less the identity."""
        return self.whitener @ self.data.covariance @ self.whitener.conj().T - np.eye(
            len(self.moves)
        )

    @cached_property
    def deviance(self) -> float:
        """Twice the log-likelihood ratio against a free covariance; inf if there is none."""
        try:
            log_ratio = self.data.log_det + 2 * np.log(self.whitener.diagonal().real).sum()
        except np.linalg.LinAlgError:
            return np.inf
        value = self.data.count * float(np.trace(self.residual).real - log_ratio)
        return value if np.isfinite(value) else np.inf

    def correlations(self) -> Array:
        """Nodes by nodes: how far the implied injections are from the model's independence."""
        sources = self.whitener @ self.response
        sources = sources / np.linalg.norm(sources, axis=0)
        each = abs(sources.conj().T @ self.residual @ sources)
        by_node = np.zeros(self.data.distances.shape)
        np.maximum.at(by_node, (self.data.node[:, None], self.data.node), each)
        np.fill_diagonal(by_node, 0)
        return by_node

    def passive_nodes(self) -> Array:
        """Nodes whose own fluctuation is lost in the noise and the sampling error."""
        own = (abs(self.whitener @ self.moves[:, : len(self.moves)]) ** 2).sum(axis=0)
        return np.setdiff1d(
            self.data.node, self.data.node[own > min(0.5, 2 / np.sqrt(self.data.count))]
        )

    def faint_nodes(self) -> Array:
        """Nodes whose own fluctuation is less than the error that noise puts on their injection."""
        flow = self.data.flow_matrix(self.pairs, self.weights)
        noise = np.tensordot(self.noise, self.data.noise_shapes, 1)
        error = ((flow @ noise) * flow.conj()).sum(axis=1).real
        own = (abs(self.loadings[:, : len(flow)]) ** 2).sum(axis=1)
        return np.setdiff1d(self.data.node, self.data.node[own > error])

    def branch_terms(self, pairs: Array, changes: Array) -> Terms:
        """For adding `changes` to the weights of `pairs`."""
        sources, signal = self.whitener @ self.response, self.whitener @ self.signal
        return [
            (-sources @ rows, signal @ drops) for rows, drops in self.data.stamps(pairs, changes)
        ]

    def correlation_terms(self, pairs: Array) -> Terms:
        """For letting the active injections of `pairs` correlate."""
        sources = self.whitener @ self.response
        sources = sources / np.linalg.norm(sources, axis=0)
        ends = self.data.index[pairs, -1]
        ends = ends[(ends >= 0).all(axis=1)]
        return [(sources[:, ends[:, 0]], sources[:, ends[:, 1]])]

    @cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        """The rows, columns and units of the free entries of F."""
        free = np.ones(self.loadings.shape, bool)
        free[:, : len(free)] = np.tril(self.data.node[:, None] == self.data.node, -1)
        rows, columns = np.nonzero(free)
        units = np.linalg.norm(self.loadings, axis=1)[rows]
        if not np.iscomplexobj(self.loadings):
            return rows, columns, units
        return np.tile(rows, 2), np.tile(columns, 2), np.r_[units, 1j * units]

    def terms(self) -> Terms:
        turns = (1, 1j) if self.data.has_phase else (1,)
        moves, size = self.whitener @ self.moves, len(self.moves)
        rows, columns, units = self.entries
        return joined(
            *(self.branch_terms(self.pairs, turn * self.weights) for turn in turns),
            [(moves[:, :size], moves[:, :size])],
            [((self.whitener @ self.response)[:, rows] * units, moves[:, columns])],
        )

    def score(self, terms: Terms, residual: Array | None = None) -> Array:
        residual = self.residual if residual is None else residual
        parts = [(left.conj() * (residual @ right)).sum(axis=0).real for left, right in terms]
        return self.data.count * np.sum(parts, axis=0)

    def derivatives(self, terms: Terms) -> tuple[Array, Array]:
        """The score and the Fisher information of the terms, followed by the noise's."""
        fisher = np.zeros((terms[0][0].shape[1],) * 2)
        for u, v in terms:
            for x, y in terms:
                mixed = v.conj().T @ x
                turned = mixed if x is u else y.conj().T @ u
                fisher += (mixed * turned.T + (v.conj().T @ y) * (x.conj().T @ u).T).real
        fisher *= self.data.count
        if self.data.noise_is_stated:
            return self.score(terms), fisher
        shapes = np.array(
            [
                level * self.whitener @ shape @ self.whitener.conj().T
                for level, shape in zip(self.noise, self.data.noise_shapes, strict=True)
            ]
        )
        cross = np.array([self.score(terms, shape) for shape in shapes])
        both = np.einsum("aij,bji->ab", shapes, np.r_[shapes, [self.residual]]).real
        both *= self.data.count / 2
        fisher = np.block([[fisher, cross.T], [cross, both[:, :-1]]])
        return np.r_[self.score(terms), both[:, -1]], fisher

    def moved(self, step: Array) -> "Model":
        count, size = len(self.pairs), len(self.loadings)
        rows, columns, units = self.entries
        sizes = np.cumsum([count, count * self.data.has_phase, size, len(rows)])
        moduli, phases, scales, entries, noise = np.split(step, sizes)
        loadings = (
            self.loadings
            + sp.coo_array((entries * units, (rows, columns)), self.loadings.shape).toarray()
        )
        loadings[:, :size] *= np.exp(scales)
        return replace(
            self,
            weights=self.weights * np.exp(moduli + 1j * phases if len(phases) else moduli),
            loadings=loadings,
            noise=self.noise * np.exp(noise) if len(noise) else self.noise,
        )

    def fitted(self) -> "Model":
        """Fisher scoring with Levenberg's damping, which also copes with the unknown scale."""
        model, damping = self, 1e-3 * self.data.count
        if self.deviance == np.inf:
            return self
        for _ in range(_STEPS):
            score, fisher = model.derivatives(model.terms())
            for _ in range(12):
                step = solve_damped(fisher, damping, score)
                if (trial := model.moved(np.clip(step, -1, 1))).deviance < model.deviance:
                    break
                damping *= 6
            else:
                return model
            gain, model, damping = model.deviance - trial.deviance, trial, max(damping / 5, 0.01)
            # Far from a fit, the last few points of likelihood decide nothing.
            if gain < 1 + 5e-3 * model.deviance and damping < 1e-4 * self.data.count + 1:
                break
        return model


def solve_damped(fisher: Array, damping: float, right: Array) -> Array:
    damped = fisher + np.diag(damping + 1e-12 * fisher.diagonal())
    try:
        return cho_solve(cho_factor(damped, check_finite=False), right, check_finite=False)
    except np.linalg.LinAlgError:
        return np.linalg.solve(damped, right)


def joined(*groups: Terms) -> Terms:
    """The groups' parameters one after the other; a group without a second term gets zeros."""
    depth = max(map(len, groups))
    padded = [each + [(0 * each[0][0], each[0][1])] * (depth - len(each)) for each in groups]
    return [
        (np.hstack([each[k][0] for each in padded]), np.hstack([each[k][1] for each in padded]))
        for k in range(depth)
    ]
