"""The impedance matrix that the metered buses show.

Voltages are regressed on currents, V = h V₀ + Z I, where V₀ is the slack's voltage and h the
profile at no load. Currents vary by far more than their noise, so this is almost unbiased, which
the regression of currents on voltages is not. In V/h and I·h every shunt and tap vanishes,
hidden ones too, so on a tree Z_ij/(h_i h_j) is the length of the path that i and j share.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.linalg.blas import zherk
from scipy.sparse.csgraph import connected_components

from pp_topoid._methods.arrays import Array

# Steps beyond the number of unknowns per bus, without which the noise cannot be gauged.
SPARE_STEPS = 8
# Errors this small against the voltage drops are a solver's or a file's, and do not average out.
_SYSTEMATIC = 1e-6
_ROUNDING = 1e-9
# The share of a current, in power, that must be its own and not a mix of the others.
_LEAST_OWN_SHARE = 1e-11
_STEPS_FOR_SCALE = 500
_GAIN_STD = 0.01
# Gains must explain this many times the χ² that they would take from noise.
_LEAST_SKEW = 5.0


class Unsuitable(Exception):
    """The data show no tree. The message tells the user why."""


@dataclass(frozen=True)
class Regression:
    """Least squares of `responses` on the sources' voltages and the currents, all by steps.

    Attributes:
        gain: For each response, the sum of its coefficients on the sources.
        slopes: Responses by currents.
        gram: Of the currents, after what the sources explain is taken out.
        spread: The standard deviation of each column of `slopes`, per unit of noise.
        variance: Of each response's noise.
    """

    gain: Array
    slopes: Array
    gram: Array
    spread: Array
    residual: Array
    variance: Array
    freedom: int

    @classmethod
    def of(
        cls, responses: Array, sources: Array, currents: Array, noise: Array | None = None
    ) -> "Regression":
        """`noise`, the variance of each current's readings, would shrink the slopes if ignored."""
        freedom = len(currents) - currents.shape[1] - sources.shape[1]
        if not currents.shape[1]:
            raise Unsuitable("no injection varies by more than its noise")
        if freedom < SPARE_STEPS:
            raise Unsuitable(
                f"{len(currents)} usable steps are too few; "
                f"at least {len(currents) - freedom + SPARE_STEPS} are needed"
            )
        inverse = np.linalg.pinv(sources, 1e-12)
        by_source = inverse @ responses, inverse @ currents
        responses, currents = responses - sources @ by_source[0], currents - sources @ by_source[1]
        upper = zherk(1.0, currents.T)
        gram = (upper + np.triu(upper, 1).conj().T).conj()
        least = _LEAST_OWN_SHARE * (abs(by_source[1]) ** 2).sum(axis=0) * len(currents)
        if noise is not None:
            gram -= np.diag(freedom * noise)
            least += freedom * noise
        root = _inverse_root(gram, least)
        slopes = root.conj().T @ (root @ (responses.conj().T @ currents).conj().T)
        residual = responses - currents @ slopes
        return cls(
            gain=(by_source[0] - by_source[1] @ slopes).sum(axis=0),
            slopes=slopes.T,
            gram=gram,
            spread=np.linalg.norm(root, axis=0),
            residual=residual,
            variance=(abs(residual) ** 2).sum(axis=0) / freedom + _floor(responses, residual),
            freedom=freedom,
        )

    @property
    def std(self) -> Array:
        """Of the real and of the imaginary part of each slope."""
        return np.outer(np.sqrt(self.variance / 2), self.spread)


@dataclass(frozen=True)
class Impedances:
    """Shared paths among an island's nodes, the root first, with errors of Kronecker form.

    Attributes:
        profile: h, the voltage at no load over that of the root.
        shared, std: Z/(h hᵀ). The column of a node that injects nothing has an infinite std.
        row_weight, column_weight: W and G, such that tr(Eᴴ W E G) is the χ²/2 of an error E.
    """

    profile: Array
    shared: Array
    std: Array
    row_weight: Array
    column_weight: Array
    last_fit: dict[bytes, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, voltage: Array, current: Array, most_noise: float) -> "Impedances":
        """`most_noise` bounds a current's relative error; an unmetered load would inflate it."""
        size = voltage.shape[1]
        noise = min(_current_noise(voltage, current), most_noise**2)
        active = 1 + np.flatnonzero(varying(voltage, current, noise)[1:])
        fit = Regression.of(
            voltage[:, 1:] - voltage[:, :1],
            voltage[:, :1],
            current[:, active],
            noise * np.mean(abs(current[:, active]) ** 2, axis=0),
        )
        profile = np.r_[1, 1 + fit.gain]
        scale = np.outer(profile, profile)
        shared, row_weight, column_weight = np.zeros((3, size, size), complex)
        std = np.full((size, size), np.inf)
        shared[1:, active], std[1:, active] = fit.slopes, fit.std
        row_weight[1:, 1:] = _noise_precision(fit)
        column_weight[np.ix_(active, active)] = fit.gram.conj()
        moduli = np.outer(profile.conj(), profile)
        return cls(
            profile,
            shared / scale,
            std / abs(scale),
            row_weight * moduli,
            column_weight * moduli.conj(),
        )

    def calibrated(self) -> "Impedances":
        """With each meter's constant error of gain taken out, if the readings show any.

        Such an error scales one column, and so breaks the symmetry that every grid's matrix has.
        """
        weight = 1 / (self.std**2 + self.std.T**2)
        np.fill_diagonal(weight, 0)
        shared, prior = self.shared, np.eye(len(weight)) / _GAIN_STD**2
        for step in range(3):
            mean, skew = (shared + shared.T) / 2, shared - shared.T
            coupling, pull = weight * abs(mean) ** 2, (weight * mean.conj() * skew).sum(axis=0)
            total = np.diag(coupling.sum(axis=0) * (1 + 1e-12)) - coupling + prior
            log_gain = np.linalg.solve(total, pull)
            explained = np.vdot(log_gain, pull).real
            if not step and explained < _LEAST_SKEW * (2 * self.injects.sum() + 10):
                return self
            shared = shared * np.exp(-log_gain)
        # The gains are estimates too, which about doubles the variance.
        return replace(
            self, shared=shared, std=self.std * np.sqrt(2), row_weight=self.row_weight / 2
        )

    @property
    def injects(self) -> Array:
        return np.isfinite(self.std[-1])


def islands(voltage: Array, current: Array, roots: Array) -> list[Array]:
    """The nodes that each root supplies, with that root first."""
    others = np.setdiff1d(np.arange(voltage.shape[1]), roots)
    if len(roots) == 1:
        return [np.r_[roots, others]]
    active = varying(voltage, current)[others]
    fit = Regression.of(voltage[:, others], voltage[:, roots], current[:, others[active]])
    # A feeder's buses feel each other's currents, and its root carries their sum.
    felt = np.zeros((len(others), len(others)), bool)
    felt[:, active] = abs(fit.slopes) > 7 * fit.std
    count, feeder = connected_components(felt, directed=False)
    totals = (current[:, others] * active) @ np.eye(count)[feeder]
    carried = np.linalg.lstsq(np.c_[totals, voltage[:, roots]], -current[:, roots])[0][:count].real
    # A bus that feels no current and has none is where the voltage is the same.
    apart = [abs(voltage[:, others] - voltage[:, [root]]).mean(axis=0) for root in roots]
    root_of = np.where(
        totals.any(axis=0)[feeder], carried.argmax(axis=1)[feeder], np.argmin(apart, axis=0)
    )
    return [np.r_[root, others[root_of == index]] for index, root in enumerate(roots)]


def varying(voltage: Array, current: Array, noise: float = 0.0) -> Array:
    """Which nodes have a current of their own. One that follows the voltage is a shunt's."""
    admittance = current / voltage
    return admittance.var(axis=0) > max(3 * noise, 1e-12) * np.mean(abs(admittance) ** 2, axis=0)


def _current_noise(voltage: Array, current: Array) -> float:
    """The relative variance of a current reading, from what the root's current leaves open."""
    squares = np.mean(abs(current) ** 2, axis=0)
    active = 1 + np.flatnonzero(varying(voltage, current)[1:])
    balance = Regression.of(current[:, :1], voltage[:, :1], current[:, active])
    return float(balance.variance[0] / squares.sum())


def _inverse_root(gram: Array, least: Array) -> Array:
    """R with RᴴR = gram⁻¹, if each current has the `least` energy that the others lack."""
    try:
        lower = np.linalg.cholesky(gram)
        if (abs(lower.diagonal()) ** 2 > least + _LEAST_OWN_SHARE * gram.diagonal().real).all():
            return solve_triangular(lower, np.eye(len(gram)), lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        pass
    raise Unsuitable("the injections do not vary independently of each other")


def _floor(responses: Array, residual: Array) -> float:
    """A variance that keeps the error bars of exact data above their systematic errors."""
    drop, noise = (np.sqrt(np.mean(abs(each) ** 2)) for each in (responses, residual))
    return float(len(residual) * max(min(noise, _SYSTEMATIC * drop), _ROUNDING * drop, 1e-16) ** 2)


def _noise_precision(fit: Regression) -> Array:
    """The inverse covariance of the residuals, which needs no model of the meters.

    With few steps it is drawn towards that of equal meters, which share the root's error. Its
    scale comes from leaving out one step at a time, so the overfit does not pass for precision.
    """
    steps, size = fit.residual.shape
    scatter = fit.residual.T @ fit.residual.conj()
    floor = np.mean(fit.variance - scatter.diagonal().real / fit.freedom)
    equal = (np.eye(size) + 1) / 2
    prior = size**2 / fit.freedom * fit.variance.mean() + fit.freedom * floor
    inverse = cho_solve(cho_factor(scatter + prior * equal), np.eye(size))
    sample = fit.residual[:: 1 + steps // _STEPS_FOR_SCALE]
    inside = np.einsum("ti,ti->t", sample.conj() @ inverse, sample).real * steps / fit.freedom
    left_out = inside.mean() / max(1 - inside.mean(), 1e-3)
    return inverse * size / (left_out + floor * (inverse * equal).sum().real)
