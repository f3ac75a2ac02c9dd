"""The errors-in-variables likelihood of I = Y V.

With the true voltages eliminated, the cost is Σ rᴴ W r, where r = I − Y V and W is the inverse
covariance of r. The Gauss-Newton terms use the cleaned voltages, the most likely true ones.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cholesky, get_lapack_funcs, solve_triangular
from scipy.sparse.linalg import splu

from pp_topoid._methods.arrays import Array, components, incidence
from pp_topoid._methods.likelihood.signals import Signals
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.model import Layout

# Below this size, dense products are faster than sparse ones.
_DENSE_BELOW = 80


@dataclass(frozen=True, kw_only=True)
class LinearModel:
    """Columns of voltages, and of the currents that the known branches leave unexplained.

    Attributes:
        voltage_noise, cross_noise, current_noise: E[δV δVᴴ], E[δV δIᴴ] and E[δI δIᴴ].
        free_voltage: Nodes whose voltage is unknown.
        free_effect: Nodes by unknowns: what the known branches carry for each unknown voltage,
            followed by a unit column for each unknown current.
        anchors: The known couplings of idle nodes. Cancelling one would cut the node off.
        folded_columns: How many more columns the present ones stand for.
    """

    layout: Layout
    voltage: Array
    current: Array
    voltage_noise: Array
    cross_noise: Array
    current_noise: Array
    free_voltage: Array
    free_effect: Array
    anchors: sp.coo_array
    width: int = 1
    folded_columns: int = 0

    @property
    def sees_shifts(self) -> bool:
        return np.iscomplexobj(self.voltage)

    @property
    def nats(self) -> float:
        """Per squared residual: a complex one holds two real ones of half the variance."""
        return 1.0 if self.sees_shifts else 0.5

    @property
    def expected_cost(self) -> float:
        constraints = max(len(self.voltage) - self.free_effect.shape[1], 1)
        return self.nats * constraints * (self.voltage.shape[1] + self.folded_columns)

    def radial_values(self, terms: Array, values: Array) -> Array | None:
        branch = tm.is_branch(terms)
        pairs = terms[branch, :2]
        if not len(pairs) or not self.layout.is_radial(pairs):
            return None
        others = tm.assemble(terms[~branch], values[~branch], self.layout.size, dense=True)
        flow = self.flows(pairs, self.current - others @ self.voltage)
        shared = ((self.voltage[pairs[:, 0]] - self.voltage[pairs[:, 1]]) * flow.conj()).sum(axis=1)
        energy = (abs(flow) ** 2).sum(axis=1)
        carrying = energy > 1e-16 * energy.max()
        guess = values.copy()
        old = np.where(values[branch] == 0, np.median(abs(values[branch])), values[branch])
        guess[branch] = np.divide(energy, shared, out=old, where=carrying & (shared != 0))
        return guess

    def flows(self, pairs: Array, current: Array) -> Array:
        """The currents on branches that form no loop."""
        edges = incidence(pairs, self.layout.size)
        part = components(pairs, self.layout.size)
        rest = np.setdiff1d(np.arange(len(part)), np.unique(part, return_index=True)[1])
        return splu(edges[rest].astype(current.dtype)).solve(self.balanced(current, part)[rest])

    def balanced(self, current: Array, part: Array) -> Array:
        """What does not add up in a part is left with the nodes whose current is least certain."""
        doubt = self.current_noise.diagonal().real.copy()
        doubt[self.free_effect.any(axis=1)] = 1e6 * doubt.max()
        doubt = np.maximum(doubt / doubt.max(), 1e-12)
        excess = np.zeros((part.max() + 1, current.shape[1]), current.dtype)
        np.add.at(excess, part, current)
        return current - excess[part] * (doubt / np.bincount(part, doubt)[part])[:, None]

    def without_common(self, columns: Array) -> Array:
        """Less what moves with the mean voltage, as the currents of shunts and taps do."""
        common = self.voltage.mean(axis=0)
        return columns - np.outer(columns @ common.conj(), common / np.vdot(common, common))

    def noise_through(self, matrix: Array) -> tuple[Array, Array]:
        """−E[r δVᴴ] and E[r rᴴ] for the residual r that a matrix of new branches leaves."""
        coupling = matrix @ self.voltage_noise - self.cross_noise.conj().T
        covariance = self.current_noise - (matrix @ self.cross_noise).conj().T
        covariance += matrix @ coupling.conj().T
        return coupling, covariance

    def evaluate(self, terms: Array, values: Array) -> "LinearPoint":
        size = len(self.voltage)
        return LinearPoint(self, tm.assemble(terms, values, size, dense=size < _DENSE_BELOW))


class LinearPoint:
    """The likelihood at one matrix of new branches. All but the cost is computed on demand."""

    def __init__(self, model: LinearModel, matrix: Array) -> None:
        self.model, self.matrix = model, matrix
        if (anchors := model.anchors).nnz:
            total = matrix[anchors.row, anchors.col] + anchors.data
            if (abs(total) < 0.05 * abs(anchors.data)).any():
                raise np.linalg.LinAlgError("a known branch is cancelled")
        self.coupling, covariance = model.noise_through(matrix)
        np.fill_diagonal(covariance, covariance.diagonal().real * (1 + 1e-13))
        self.factor = cholesky(covariance, lower=True, check_finite=False)
        if model.free_effect.shape[1]:
            effect = model.free_effect.copy()
            effect[:, : len(model.free_voltage)] += (
                matrix @ np.eye(len(effect))[:, model.free_voltage]
            )
            self.free = self._whiten(effect)
            scale = np.linalg.norm(self.free, axis=0) + np.finfo(float).tiny
            self.free_solver = np.linalg.pinv(self.free / scale, rcond=1e-12) / scale[:, None]
        self.whitened, self.filled = self._residuals(model.voltage, model.current)
        self.cost = model.nats * float(np.linalg.norm(self.whitened) ** 2)

    def weighted_and_cleaned(self, voltage: Array, current: Array) -> tuple[Array, Array]:
        """W r and the cleaned voltages, for any columns of data."""
        return self._cleaned(*self._residuals(voltage, current))

    @cached_property
    def weight(self) -> Array:
        """W, padded."""
        lower = get_lapack_funcs("potri", (self.factor,))(self.factor, lower=True)[0]
        weight = lower + np.tril(lower, -1).conj().T
        if self.model.free_effect.shape[1]:
            weight -= self._unwhiten(self.free) @ self._free_gain
        return tm.padded(weight)

    def gradient(self, terms: Array) -> Array:
        return tm.paired(self._expansion[0], terms[:, tm.CURRENT], terms[:, tm.VOLTAGE])

    def information(self, left: Array, right: Array) -> Array:
        information = tm.gram(self.weight, left[:, tm.CURRENT], right[:, tm.CURRENT])
        information *= tm.gram(self._expansion[1], left[:, tm.VOLTAGE], right[:, tm.VOLTAGE])
        return information

    def own_information(self, terms: Array) -> Array:
        weight = tm.paired(self.weight, terms[:, tm.CURRENT], terms[:, tm.CURRENT])
        drop = tm.paired(self._expansion[1], terms[:, tm.VOLTAGE], terms[:, tm.VOLTAGE])
        return (weight * drop)[:, None, None]

    def leverage(self, terms: Array) -> Array:
        return tm.paired(self._gain, terms[:, tm.VOLTAGE], terms[:, tm.CURRENT])

    def pair_scores(self) -> Array:
        """From the fluctuations alone, since the other terms can always make up for the mean."""
        gradient, moments, mean = (each[:-1] for each in self._expansion)
        drops = tm.all_pairs(moments[:, :-1]).real
        if self.model.voltage.shape[1] > 1:
            drops = np.maximum(
                drops - self.model.nats * abs(mean[:, None] - mean) ** 2, 1e-12 * drops
            )
        information = drops * tm.all_pairs(self.weight[:-1, :-1]).real
        return abs(tm.all_pairs(gradient[:, :-1])) ** 2 / np.where(
            information > 0, information, np.inf
        )

    @cached_property
    def _expansion(self) -> tuple[Array, Array, Array]:
        """W r V̂ᴴ and conj(V̂ V̂ᴴ), padded and in nats, and the first column of V̂."""
        weighted, cleaned = self._cleaned(self.whitened, self.filled)
        # Against their mean, close voltages keep their difference through the products.
        relative = np.r_[cleaned, np.zeros((1, cleaned.shape[1]))] - cleaned.mean(axis=0)
        adjoint = self.model.nats * relative.conj().T
        gradient = np.zeros((len(relative),) * 2, weighted.dtype)
        gradient[:-1] = weighted @ adjoint
        return gradient, (relative @ adjoint).conj(), relative[:, 0]

    @cached_property
    def _gain(self) -> Array:
        """How the cleaned voltages respond to a residual, padded."""
        gain = self.coupling.conj().T @ self.weight[:-1, :-1]
        if len(free := self.model.free_voltage):
            gain[free] += self._free_gain[: len(free)]
        return tm.padded(gain)

    @cached_property
    def _free_gain(self) -> Array:
        return self._unwhiten(self.free_solver.conj().T).conj().T

    def _residuals(self, voltage: Array, current: Array) -> tuple[Array, Array]:
        whitened = self._whiten(current - self.matrix @ voltage)
        if self.model.free_effect.shape[1]:
            unknowns = self.free_solver @ whitened
            whitened = whitened - self.free @ unknowns
            voltage = voltage.copy()
            voltage[self.model.free_voltage] += unknowns[: len(self.model.free_voltage)]
        return whitened, voltage

    def _cleaned(self, whitened: Array, voltage: Array) -> tuple[Array, Array]:
        weighted = self._unwhiten(whitened)
        return weighted, voltage + self.coupling.conj().T @ weighted

    def _whiten(self, columns: Array) -> Array:
        return solve_triangular(self.factor, columns, lower=True, check_finite=False)

    def _unwhiten(self, columns: Array) -> Array:
        return solve_triangular(self.factor, columns, lower=True, trans="C", check_finite=False)


def linear_model(signals: Signals, columns: Array, variances: Array, layout: Layout) -> LinearModel:
    """The model of state columns [V; I] whose rows have independent noise."""
    size, known = signals.size, signals.known
    voltage, current = columns[:size], columns[size:]
    carried = known.multiply(variances[:size]).tocsr()
    free_voltage = np.flatnonzero(signals.free_voltage)
    anchors = sp.coo_array(
        (known - sp.diags_array(known.diagonal())).multiply(signals.idle[:, None])
    )
    anchors.eliminate_zeros()
    return LinearModel(
        layout=layout,
        voltage=np.ascontiguousarray(voltage),
        current=current - known @ voltage,
        voltage_noise=np.diag(variances[:size]).astype(columns.dtype),
        cross_noise=-carried.conj().T.toarray(order="C"),
        current_noise=np.diag(variances[size:]) + (carried @ known.conj().T).toarray(),
        free_voltage=free_voltage,
        anchors=anchors,
        free_effect=np.c_[known[:, free_voltage].toarray(), np.eye(size)[:, signals.free_current]],
    )
