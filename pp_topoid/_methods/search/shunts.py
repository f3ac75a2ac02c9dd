"""How much freedom the shunts get.

Free shunts take up what the mean flows say about the impedances, which can cost a factor of ten
in accuracy. So they get a Gaussian prior whose width the data choose, by the marginal likelihood.
A width of zero removes them.
"""

from dataclasses import replace

import numpy as np

from pp_topoid._methods.arrays import Array
from pp_topoid._methods.search import terms as tm
from pp_topoid._methods.search.fit import Fit
from pp_topoid._methods.search.quadratic import covariance_of

# Nats by which shunts must improve the evidence to be kept.
_LEAST_EVIDENCE = 5.0


def with_shunts(fit: Fit, precision: Array) -> Fit:
    """The fit with a shunt at each node of finite prior precision; present values are kept."""
    shunt = tm.is_shunt(fit.terms)
    values = np.zeros(len(precision), fit.values.dtype)
    values[fit.terms[shunt, 0]] = fit.values[shunt]
    nodes = np.flatnonzero(np.isfinite(precision))
    return replace(
        fit,
        terms=np.r_[fit.terms[~shunt], tm.shunt_terms(nodes)],
        values=np.r_[fit.values[~shunt], values[nodes]],
        shunt_precision=precision,
    )


def shunt_precision(fit: Fit, possible: Array, tapped: Array) -> Array:
    """The prior precision at each node; infinite where there is to be no shunt.

    Args:
        possible: Nodes that may have a shunt.
        tapped: Ends of transformers. A tap looks like two large shunts, so these get no prior.
    """
    none = np.full(len(possible), np.inf)
    if not possible.any():
        return none
    free = with_shunts(fit, np.where(possible, 0.0, np.inf))
    free.__dict__["point"] = fit.point  # zero shunts were added, so the likelihood is the same
    width = fit.model.width
    rows = np.flatnonzero(np.repeat(tm.is_shunt(free.terms), width))
    covariance = covariance_of(free)[rows]
    estimate = free.packed(free.values)[rows] + covariance @ free.gradient
    covariance = covariance[:, rows] * fit.dispersion
    ordinary = np.repeat(~tapped[possible], width)

    variance, evidence = _best_variance(
        estimate[ordinary], covariance[np.ix_(ordinary, ordinary)], width
    )
    precision = none.copy()
    if evidence > _LEAST_EVIDENCE:
        precision[possible] = fit.dispersion / variance
    else:
        variance = 0.0
    if not ordinary.all():
        # The taps, given what the other shunts are now taken to be.
        spread = covariance + np.diag(variance * ordinary)
        pull = np.linalg.solve(spread, estimate)[~ordinary]
        taps = np.linalg.inv(spread)[np.ix_(~ordinary, ~ordinary)]
        count = len(pull) / width
        if (
            np.vdot(pull, np.linalg.solve(taps, pull)).real
            > count + 3 * count**0.5 + _LEAST_EVIDENCE
        ):
            precision[possible & tapped] = 0.0
    return precision


def _best_variance(estimate: Array, covariance: Array, width: int) -> tuple[float, float]:
    """The τ² that makes estimate ~ N(0, covariance + τ²) most likely, and the gain over τ = 0."""
    if not len(estimate):
        return 0.0, 0.0
    scales, axes = np.linalg.eigh(covariance)
    scales = np.maximum(scales, 1e-15 * scales[-1])
    energy = abs(axes.conj().T @ estimate) ** 2
    variances = np.r_[0, np.geomspace(scales[0] / 10, 10 * max(energy.max(), scales[0]), 200)]
    total = scales + variances[:, None]
    costs = (energy / total + np.log(total) / width).sum(axis=1)
    best = int(np.argmin(costs))
    # A wider prior than the best one costs little and guards against a few large shunts.
    return 2 * variances[best], costs[0] - costs[best]
