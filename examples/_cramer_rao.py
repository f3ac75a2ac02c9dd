"""The Cramér-Rao bound on a grid's admittances, for an estimator that is told the topology.

Each step's readings are |V|, the angle, P and Q, with S = V conj(Y V). That step's voltages are
unknown too. With A and B the derivatives of the readings by the voltages and by the parameters,
each row divided by its noise, the step adds Bᵀ (1 − A A⁺) B to the Fisher information.
"""

import numpy as np
import scipy.sparse as sp

# A power of exactly zero has no noise. This share of the typical noise stands in for none.
NO_NOISE = 1e-4


def matrices_at_the_bound(matrix, voltage, metered, noise, *, angles=True, count=200):
    """Admittance matrices whose errors are drawn with the bound as their covariance.

    Args:
        matrix: The true one in per unit, symmetric and without the shunts that meters count.
        voltage: The true phasors, steps by buses.
        metered: A mask of the buses. The others inject nothing, and their shunts are known.
        noise: A `pp_topoid.Noise`.
        angles: Whether the meters read angles.
    """
    incidence, phase = _parameters(matrix, metered)
    power = voltage * np.conj(voltage @ matrix) * metered
    power_std = noise.power_percent / 100 * abs(np.c_[power.real, power.imag])
    power_std = np.maximum(power_std, NO_NOISE * power_std.mean())
    angle_weight = metered / np.radians(noise.va_degree) if angles else 0.0 * metered
    by_voltage_meters = np.diag(np.r_[metered / noise.vm_pu, angle_weight])
    # Without angle readings, the last bus's angle is the reference.
    unknown = slice(None) if angles else slice(-1)

    information = np.zeros((len(phase), len(phase)))
    for state, std in zip(voltage, power_std, strict=True):
        by_parameter = state[:, None] * incidence * np.conj(phase * (state @ incidence))
        by_parameter = np.r_[by_parameter.real, by_parameter.imag] / std[:, None]
        by_voltage = np.r_[_power_by_voltage(matrix, state) / std[:, None], by_voltage_meters]
        basis = np.linalg.qr(by_voltage[:, unknown]).Q
        left = -basis @ (basis[: len(std)].T @ by_parameter)
        left[: len(std)] += by_parameter
        information += left.T @ left

    scale = np.sqrt(information.diagonal())
    root = np.linalg.cholesky(information / np.outer(scale, scale))
    draws = np.random.default_rng(0).standard_normal((len(phase), count))
    errors = np.linalg.solve(root.T, draws).T / scale
    sparse = sp.csr_array(incidence)
    return [matrix + (sparse * (phase * error)) @ incidence.T for error in errors]


def _parameters(matrix, metered):
    """Per real parameter, its incidence vector, and 1 for a conductance or j for a susceptance."""
    unit = np.eye(len(matrix))
    first, second = np.nonzero(np.triu(matrix, 1))
    branches = unit[:, first] - unit[:, second]
    shunt, rounding = matrix.sum(axis=1) * metered, 1e-12 * abs(matrix).max()
    real = np.c_[branches, unit[:, abs(shunt.real) > rounding]]
    imaginary = np.c_[branches, unit[:, abs(shunt.imag) > rounding]]
    return np.c_[real, imaginary], np.repeat([1, 1j], [real.shape[1], imaginary.shape[1]])


def _power_by_voltage(matrix, state):
    """The Jacobian of (P, Q) by (|V|, angle)."""
    own = np.diag(state * np.conj(matrix @ state))
    others = state[:, None] * np.conj(matrix * state)
    jacobian = np.c_[(own + others) / abs(state), 1j * (own - others)]
    return np.r_[jacobian.real, jacobian.imag]
