"""Three estimators of an inverse covariance (Deka et al., section IV)."""

import warnings
from collections.abc import Callable

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.samples import ridged_inverse

ESTIMATORS = ("inverse", "graphical_lasso", "nodewise")


def estimate_precision(
    covariance: Array,
    count: int,
    estimator: str,
    penalty: float | None,
    tick: Callable[[str], None],
) -> Array:
    """Works on correlations, since the solvers' tolerances do not suit variances of 1e-8."""
    if estimator == "inverse":
        return ridged_inverse(covariance)
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    if estimator == "nodewise":
        return _nodewise(covariance / scale, count, penalty, tick) / scale
    return _graphical_lasso(covariance / scale, count, penalty) / scale


def _graphical_lasso(correlation: Array, count: int, penalty: float | None) -> Array:
    """Equation 10 through its dual: max log det(S + U), with |U| ≤ λ off the diagonal.

    scikit-learn's solver starts from a shrunken matrix outside that box, and on correlations as
    close to 1 as those of voltages it ends in a FloatingPointError.
    """
    from scipy.optimize import Bounds, minimize

    size = len(correlation)
    if penalty is None:
        # The usual √(log N / T), scaled to what is left of a voltage's variance given the others.
        left = (
            1 / ridged_inverse(correlation).diagonal() if count > 2 * size else _gaps(correlation)
        )
        penalty = 0.1 * np.sqrt(np.log(size + 1) / count) * max(float(np.median(left)), 1e-9)
    upper = np.triu_indices(size, 1)

    def inverse_at(shares: Array) -> tuple[float, Array]:
        shift = np.zeros((size, size))
        shift[upper] = penalty * shares
        values, vectors = np.linalg.eigh(correlation + shift + shift.T)
        # Below a safe level the logarithm goes on as its tangent, so trial steps stay finite.
        safe = np.maximum(values, 1e-3 * penalty)
        log_det = float(np.sum(np.log(safe) + (values - safe) / safe))
        return log_det, vectors / safe @ vectors.T

    def cost(shares: Array) -> tuple[float, Array]:
        log_det, inverse = inverse_at(shares)
        return -log_det / penalty, -2 * inverse[upper]

    if size == 1:
        return np.ones((1, 1))
    limits = {"maxiter": 500, "ftol": 1e-13}
    start = -correlation[upper]
    shares = minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=Bounds(-1, 1), options=limits
    ).x
    return inverse_at(shares)[1]


def _gaps(correlation: Array) -> Array:
    return 1 - (correlation**2 - np.eye(len(correlation))).max(axis=1)


def _nodewise(
    correlation: Array, count: int, penalty: float | None, tick: Callable[[str], None]
) -> Array:
    """Meinshausen and Bühlmann: a lasso per variable picks the regressors, then least squares."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import lars_path_gram

    size = len(correlation)
    precision = np.zeros((size, size))
    # LARS stops at an absolute penalty of 1e-7, which these correlations would reach too early.
    boost = 1e6
    for target in range(size):
        tick(f"regression {target + 1} of {size}")
        others = np.delete(np.arange(size), target)
        gram, moment = correlation[np.ix_(others, others)], correlation[others, target]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            path = lars_path_gram(
                boost * moment, gram, n_samples=1, method="lasso", alpha_min=boost * (penalty or 0)
            )[2]
        supports = [each for each in (path != 0).T if each.sum() <= count / 2]
        fits = [_refit(gram, moment, each) for each in (supports[-1:] if penalty else supports)]
        weights, left = min(
            fits, key=lambda fit: count * np.log(fit[1]) + 2 * np.count_nonzero(fit[0])
        )
        precision[target, target], precision[target, others] = 1 / left, -weights / left
    return (precision + precision.T) / 2


def _refit(gram: Array, moment: Array, support: Array) -> tuple[Array, float]:
    weights = np.zeros(len(moment))
    if support.any():
        weights[support] = ridged_inverse(gram[np.ix_(support, support)]) @ moment[support]
    return weights, max(1 - float(weights @ moment), 1e-15)
